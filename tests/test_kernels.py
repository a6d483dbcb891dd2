import numba
import numpy as np

from psi_pipeline.kernels import kernel, leaf


def test_kernels_run_on_a_numba_without_the_undocumented_options(monkeypatch):
    monkeypatch.delattr(numba.core.cpu, "CPUTargetOptions")

    @leaf
    def doubled(values):
        return values * 2  # allocates, which only a plain njit may

    assert list(doubled(np.arange(3))) == [0, 2, 4]


def test_a_kernel_takes_other_types_after_its_first_call():
    @kernel
    def total(values):
        return values.sum()

    assert (total(np.arange(3)), total(np.ones(2) / 4)) == (3, 0.5)
