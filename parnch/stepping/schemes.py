"""Every scheme, by its name."""

from parnch.stepping.bdf.scheme import Backward
from parnch.stepping.etd.formulas import etd1, etd2, etdrk2
from parnch.stepping.etd.scheme import Exponential
from parnch.stepping.scheme import Scheme

_ALL: tuple[Scheme, ...] = (
    Exponential(name="etd1", formula=etd1, order=1, kappa_factor=1.0, takes_noise=True),
    Exponential(
        name="etd2", formula=etd2, order=2, kappa_factor=1.5, adapts=True, has_history=True
    ),
    Exponential(name="etdrk2", formula=etdrk2, order=2, kappa_factor=1.5, corrects=True),
    Backward(name="bdf", order=3, adapts=True),
)
SCHEMES = {scheme.name: scheme for scheme in _ALL}
