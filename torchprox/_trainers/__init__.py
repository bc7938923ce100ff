"""What the support of Lightning and of Hugging Face's Trainer share."""
