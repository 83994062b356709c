import matplotlib

import fpejax as fp

matplotlib.use("Agg")
fp.configure(cpu_devices=2)
