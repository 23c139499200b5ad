import re

import numba
import numpy as np

from sagecal_cli.kernels import runtime


def test_a_kernel_has_a_private_copy_of_a_helper_that_it_calls(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    @runtime.called
    def doubled(value):
        runtime.keep_apart()
        return 2 * value

    @runtime.kernel
    def double_first(values):
        values[0] = doubled(values[0])

    values = np.array([3.0])
    double_first(values)
    assert values[0] == 6
    (code,) = double_first.inspect_llvm().values()
    assert re.findall(r"^define (\w+) .*doubled", code, re.MULTILINE) == ["internal"]
