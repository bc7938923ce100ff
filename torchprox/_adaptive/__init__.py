"""The one-gradient step of ProxSOAP and ProxAdam: buckets, statistics, and the trust radius."""
