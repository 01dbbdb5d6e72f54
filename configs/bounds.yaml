# A problem whose answer has x and two entries of y on their bounds. The optimum is f = 1.25.
seed_everything: 0
model:
  class_path: BoxProblem
trainer:
  max_steps: 300
  precision: 64-true
  accelerator: cpu  # Quicker at this size, and MPS has no float64.
