# python -m recipes.classifier --config recipes/pruned.yaml
optimizer:
  class_path: torchprox.ProxSOAP
param_groups:
  weight_decay: 0.01
  prox:
    class_path: torchprox.prox.NofM
    init_args:
      steps: 100
