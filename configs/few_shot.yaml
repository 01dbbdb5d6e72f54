# MAML on 10-shot sinusoids. Try --model.hypergradient implicit too.
seed_everything: 0
model:
  class_path: SinusoidProblem
  init_args:
    hypergradient: unrolled
trainer:
  max_steps: 3000
