# The paper's CIFAR-10 problem, under the best TPHSD that examples/paper_cifar10.py finds.
seed_everything: 0
model:
  class_path: CIFAR10Problem
  init_args:
    solver:
      class_path: TPHSD
      init_args:
        objective_step: 0.1
        feasibility_step: 0.2
        objective_decay: 0.1
        feasibility_decay: 0.06
        restore_when_infeasible: true
data:
  class_path: CIFAR10DataModule
  init_args:
    root: data
trainer:
  max_steps: 1565  # 5 epochs
