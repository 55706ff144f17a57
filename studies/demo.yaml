title: Shannon against Tsallis
rounds: 10000
replicas: 8
baseline: LinearFTRL Shannon
off_scale: [Uniform]
policies:
  Uniform: Uniform
  # With its printed constants the paper's algorithm would play uniformly for most of so short a run.
  BoBWRealFTRL Shannon:
    class_path: BoBWRealFTRL
    init_args: &scaled
      regularizer: Shannon
      beta1_scale: 0.1
      gamma_scale: 1.0e-7
      estimator: {class_path: ExpectedResampling, init_args: {samples_scale: 100}}
  BoBWRealFTRL Tsallis:
    class_path: BoBWRealFTRL
    init_args: {<<: *scaled, regularizer: Tsallis}
  LinearFTRL Shannon: {class_path: LinearFTRL, init_args: {regularizer: Shannon}}
  LinearFTRL Tsallis: {class_path: LinearFTRL, init_args: {regularizer: Tsallis}}
envs:
  stochastic: Stochastic
  adversarial: Phased
  digits: Digits
