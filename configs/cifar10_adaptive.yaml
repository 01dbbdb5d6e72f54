# The CIFAR-10 problem under the default solver, with the penalty in the lower loss only.
seed_everything: 0
model:
  class_path: CIFAR10Problem
  init_args:
    penalty_in_upper: false
    solver:
      class_path: AdaptiveTPHSD
      init_args:
        lower_optimizer:
          class_path: torch.optim.SGD
          init_args:
            lr: 0.05
            momentum: 0.9
        lower_scheduler:
          class_path: torch.optim.lr_scheduler.CosineAnnealingLR
          init_args:
            T_max: 6260  # Keep this equal to max_steps.
data:
  class_path: CIFAR10DataModule
  init_args:
    root: data
trainer:
  max_steps: 6260  # 20 epochs
