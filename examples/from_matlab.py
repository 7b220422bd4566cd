"""From a MATLAB workspace to a result, and back. In MATLAB, the same steps are:

save('workspace.mat', 'H')   % H(bs_ant, bs, ue), and the downlink is H' * w
!rzf run workspace.mat --variable H --layout bs_ant,bs,ue --conjugate --beta 0.1 --save result.mat
load('result.mat')           % x, s, beta, alpha, rounds
"""

import numpy as np
from scipy.io import loadmat, savemat

from orchestrator import run

rng = np.random.default_rng(0)
stored = rng.normal(size=(4, 3, 5)) + 1j * rng.normal(size=(4, 3, 5))
savemat("workspace.mat", {"H": stored})

result = run("workspace.mat", variable="H", layout="bs_ant,bs,ue", conjugate=True, beta=0.1)
result.save("result.mat")

back = loadmat("result.mat")
h = stored.reshape(12, 5, order="F").conj().T
x = h.conj().T @ np.linalg.solve(h @ h.conj().T + 0.1 * np.eye(5), back["s"][0])
print("x differs from NumPy's by", abs(back["x"][0] - x).max())
