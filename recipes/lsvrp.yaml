# python -m recipes.classifier --config recipes/lsvrp.yaml
optimizer:
  class_path: torchprox.LSVRP
  init_args:
    lr: 0.3
    p: 0.1
    solver:
      class_path: torchprox.solvers.LBFGS
      init_args:
        max_evals: 5
trainer:
  max_epochs: 15
