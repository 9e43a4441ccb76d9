"""Every public function and class has a docstring with an example, and the examples work."""

from support import python

# Run in a process of its own, because the examples start MPI. An example is given no names: it must import
# what it uses, as a reader who pastes it would have to.
RUN_EXAMPLES = """
import doctest, inspect, os, sys, tempfile

import dpdm_mpi
from dpdm_mpi import estimators
from dpdm_mpi.api import Iterate, LoadedProblem
from dpdm_mpi.comm.neighborhood import Neighborhood
from dpdm_mpi.methods.base import JobInfo
from dpdm_mpi.methods.theory import Guarantee

public = [dpdm_mpi, Iterate, LoadedProblem, Neighborhood, JobInfo, Guarantee]
public += [getattr(dpdm_mpi, name) for name in dpdm_mpi.__all__ if name != "AUTO"]  # AUTO is a constant.
public += [getattr(estimators, name) for name in estimators.__all__]
runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
lacking = []
for item in public:
    _, _, section = inspect.cleandoc(item.__doc__ or "").partition("\\nExamples\\n--------\\n")
    if ">>> " not in section:
        lacking.append(item.__name__)
    for test in doctest.DocTestFinder().find(item, globs={}):
        os.chdir(tempfile.mkdtemp(dir=sys.argv[1]))
        runner.run(test)
print(f"without an example: {lacking}; failed examples: {runner.failures}")
"""


def test_public_names_have_examples_that_work(tmp_path):
    done = python(None, "-c", RUN_EXAMPLES, tmp_path, cwd=tmp_path, timeout=200)
    assert done.stdout == "without an example: []; failed examples: 0\n", done.stdout + done.stderr
    assert done.returncode == 0, done.stderr
