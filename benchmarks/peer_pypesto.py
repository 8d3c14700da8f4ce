"""pyPESTO on a PEtab problem: AMICI's compiled integrator with forward sensitivities, under the Fides optimiser.

It needs `pip install 'pypesto[amici,petab,fides]'` and a C++ compiler.
"""

import logging

import numpy as np
import pypesto.optimize
import pypesto.petab


def compiled(path, folder):
    """A function from a start for the first free parameters to the log-likelihood that is reached from it.

    The other free parameters start at their nominal values. The model is built in `folder`.
    """
    importer = pypesto.petab.PetabImporter.from_yaml(str(path), output_folder=str(folder))
    problem, nominal = importer.create_problem(verbose=False), np.array(importer.petab_problem.x_nominal_free_scaled)
    optimiser = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)

    def fit(start):
        problem.set_x_guesses([problem.get_full_vector(np.append(np.log10(start), nominal[len(start) :]))])
        return -pypesto.optimize.minimize(problem, optimiser, n_starts=1, progress_bar=False).optimize_result.fval[0]

    return fit
