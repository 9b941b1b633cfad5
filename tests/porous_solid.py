"""A mixture in a porous solid of 128³ from a TIFF stack: on two hosts, and resumed on one rank.

    python tests/porous_solid.py [DIRECTORY]

It needs root, and takes about three minutes. It fails unless both end with the same bits.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import tifffile

import parnch
from hosts import two_hosts
from parnch.grid.box import whole
from support import finish, results, sets, started


def ends_alike(folder, changes):
    """The last tenth of the time is run twice. The stack is a picture of the case's own solid."""
    case = parnch.load_case("porous-solid", changes)
    level = case.domain.mask(*case.grid.mesh(whole(case.grid.shape)))
    image = np.clip(np.floor(128 - 30 * level), 0, 255).astype(np.uint8)
    tifffile.imwrite(folder / "rock.tif", image[:, ::-1])  # A picture's first row is its top.
    changes = changes | {"maps.rock.path": "rock.tif", "domain.mask": "rock < 128"}
    command = [sys.executable, "-m", "parnch", "run", "porous-solid", *sets(**changes)]

    def run(launcher, *words):
        with started([*launcher, *command, *words], folder) as process:
            status, output, errors = finish(process, 1800)
        assert status == 0, errors
        print(output, errors)

    with two_hosts(folder) as hosts:
        run(hosts.launcher(), "--out=across", f"--set=time.end={0.9 * case.time.end}")
        shutil.copytree(folder / "across", folder / "alone")
        run(hosts.launcher(), "--out=across")
    run([], "--out=alone")
    across, alone = (results(folder / name) for name in ("across", "alone"))
    return across[0]["dt"] == alone[0]["dt"] and across[2] == alone[2]


if __name__ == "__main__":
    (path := Path(sys.argv[1] if sys.argv[1:] else "runs/porous-solid").resolve()).mkdir(
        parents=True
    )
    print("the same bits" if (is_alike := ends_alike(path, {})) else "OTHER BITS")
    sys.exit(not is_alike)
