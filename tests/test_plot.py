import numpy as np
import pytest
from matplotlib import image, pyplot
from systems import in_process, point

from pyscf_gradbea import GradBEAOrbitalOptimizer, plot


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.mark.parametrize("name", ["energy", "bea"])
def test_by_cycle(name, h8_run, ax):
    assert getattr(plot, name)(h8_run, ax) is ax
    assert list(ax.lines[0].get_ydata()) == [getattr(cycle, name) for cycle in h8_run.history]


def test_before_and_after(h8_run, ax):
    before, after = plot.entropy_profile(h8_run.chkfile).lines
    best = min(h8_run.history, key=lambda cycle: cycle.energy)
    assert before.get_ydata() == pytest.approx(h8_run.history[0].von_neumann)
    assert after.get_ydata() == pytest.approx(best.von_neumann)
    assert np.array_equal(plot.rotation(h8_run, ax).images[0].get_array(), h8_run.u)
    before, after = (
        plot.mutual_information(h8_run, when=when).images[0].get_array()
        for when in ("before", "after")
    )
    assert after.shape == (8, 8)
    assert abs(after - before).max() > 0.01


def test_each_root_is_shown_and_before_is_in_the_given_orbitals(h8_hamiltonian, tmp_path, capsys):
    options = {"bond_dim": 10, "nroots": 2, "max_cycle": 0, "verbose": 0}
    opt = GradBEAOrbitalOptimizer(h8_hamiltonian, chkfile=tmp_path / "run", **options).run()
    assert not np.allclose(abs(opt.u), np.eye(8))
    assert [line.get_ydata()[-1] for line in plot.energy(opt).lines[-2:]] == list(opt.e_states)
    lines = plot.entropy_profile(tmp_path / "run").lines
    assert ["given orbitals" in line.get_label() for line in lines] == [True, True, False, False]
    first, second = (plot.mutual_information(opt, root=root).images[0] for root in (0, 1))
    assert abs(first.get_array() - second.get_array()).max() > 0.01
    in_process(capsys, "plot", tmp_path / "run", "-o", tmp_path / "summary.png")
    assert image.imread(tmp_path / "summary.png").shape[0] == 1125
    pyplot.close("all")


def test_extrapolation(ax):
    plot.extrapolation([point(8, -1.0, 2e-3), point(16, -1.5, 1e-3)], ax)
    assert ax.lines[0].get_xydata()[0] == pytest.approx([0, -2])


def test_summary_figure(h8_run, tmp_path, capsys):
    in_process(capsys, "plot", h8_run.chkfile, "-o", tmp_path / "summary.png")
    figure = plot.summary(h8_run.chkfile)
    energies, areas, profile, before, after, rotation = figure.axes[:6]
    assert list(energies.lines[0].get_ydata()) == [cycle.energy for cycle in h8_run.history]
    assert list(areas.lines[0].get_ydata()) == [cycle.bea for cycle in h8_run.history]
    assert profile.lines[0].get_ydata() == pytest.approx(h8_run.history[0].von_neumann)
    information = np.maximum(h8_run.state.mutual_information(), 1e-3)
    assert np.array(after.images[0].get_array()) == pytest.approx(information)
    assert np.array_equal(rotation.images[0].get_array(), h8_run.u)
    assert (
        before.get_title().startswith("before") and f"{h8_run.e_tot:.6f}" in figure.get_suptitle()
    )
    figure.savefig(tmp_path / "expected.png", dpi=100)
    assert np.array_equal(*(image.imread(tmp_path / x) for x in ("summary.png", "expected.png")))
