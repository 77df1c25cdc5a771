"""Cluster a spiral, print each cluster's equation, and draw the result: ``demo.py PICTURE.png``."""

import sys
from pathlib import Path

import afcec

picture = Path(sys.argv[1])
X = afcec.datasets.make_spiral(2000, random_state=0)
model = afcec.AfCEC(10, random_state=0).fit(X)
print(model.summary())

picture.parent.mkdir(parents=True, exist_ok=True)
afcec.plot(model, X).figure.savefig(picture, dpi=150)
print(f"\nWrote {picture}")
