title: Both worlds
rounds: 20000
replicas: 32
off_scale: [BoBWRealFTRL]
policies:
  Guarded: Guarded
  LinearFTRL: LinearFTRL
  LinUCB: {class_path: LinUCB, init_args: {alpha: {grid: [0.25, 1]}}}
  BoBWRealFTRL: {class_path: BoBWRealFTRL, init_args: {estimator: ExpectedResampling}}
envs:
  Stochastic: Stochastic
  Corrupted: Corrupted
  Phased: Phased
