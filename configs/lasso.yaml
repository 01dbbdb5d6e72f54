# The strength of an L1 penalty, learned from a start that is far too weak. val/nonzeros counts the weights in use.
seed_everything: 0
model:
  class_path: LassoProblem
  init_args:
    strength: 0.01
trainer:
  max_steps: 1000
