"""The tables run on the CPU in every test here, and on a card too where there is one."""

import pytest

from pyscf_gradbea import InputError
from pyscf_gradbea.backend import gpu


@pytest.fixture(autouse=True)
def _needs_torch():
    pytest.importorskip("torch", reason='needs the extra: pip install ".[gpu]"')


@pytest.fixture(params=["cpu", "cuda"])
def device(request, _needs_torch):
    from pyscf_gradbea.backend.gpu.device import Device

    try:
        return Device() if request.param == "cpu" else gpu.open_device("cuda")
    except InputError as cause:
        pytest.skip(f"needs a card: {cause}")


@pytest.fixture
def gpu_engine(device):
    from pyscf_gradbea.backend.gpu.engine import GpuEngine
    from pyscf_gradbea.backend.resources import Demand

    return lambda sector: GpuEngine(sector, device, Demand(100, 100, 1, 1, None))
