"""Random mass-action networks: how often `discover` returns exactly the true reactions.

    python benchmarks/reactions.py [--networks 20] [--first 0] [--noise 0.05]

A network has 4 to 6 species, and from one reaction fewer than species to one more. Each reaction is a conversion, a
decay, a splitting, a joining, an exchange or a dimerisation, with a rate constant between 0.2 and 1.5. Three runs of
40 samples start at random. The candidates are all reactions of up to two molecules a side.
"""

import argparse
import time

import numpy as np
from scipy.integrate import solve_ivp

import odr_pyomo as odr

#: The molecules on each side, as positions among distinct species.
FORMS = [((0,), (1,)), ((0,), (1,)), ((0,), ()), ((0,), (1, 2)), ((0, 1), (2,)), ((0, 1), (2, 3)), ((0, 0), (1,))]
TIMES = np.linspace(0, 8, 40)


def network(rng):
    """The reactants and the products (reactions × species), and the rate constants."""
    species = rng.integers(4, 7)
    while True:
        sides = np.zeros((2, species + rng.integers(-1, 2), species), dtype=int)
        for j in range(sides.shape[1]):
            chosen = rng.permutation(species)
            for side, molecules in zip(sides, FORMS[rng.integers(len(FORMS))], strict=True):
                np.add.at(side[j], chosen[list(molecules)], 1)
        # Two reactions with the same reactants give the same equations as other pairs do, so no data could tell.
        distinct = len(np.unique(sides[0], axis=0)) == sides.shape[1]
        if distinct and (sides[1] - sides[0]).any(axis=0).all():
            return *sides, np.exp(rng.uniform(np.log(0.2), np.log(1.5), sides.shape[1]))


def trial(seed, noise=0.05):
    """The true reactions, and the result."""
    rng = np.random.default_rng(seed)
    reactants, products, rates = network(rng)
    names = list("ABCDEF"[: reactants.shape[1]])

    def slope(_, x):
        return (rates * np.prod(x**reactants, axis=1)) @ (products - reactants)

    starts = rng.uniform(0.2, 2.0, (3, len(names)))
    clean = np.array([solve_ivp(slope, TIMES[[0, -1]], x, t_eval=TIMES, rtol=1e-9, atol=1e-11).y.T for x in starts])
    noisy = clean + noise * clean.std(axis=(0, 1)) * rng.normal(size=clean.shape)
    result = odr.discover([odr.Trajectory(TIMES, x, names) for x in noisy], reactions={"order": 2}, solver="embedded")

    def counts(row):
        return {name: int(n) for name, n in zip(names, row, strict=True) if n}

    return {written(counts(a), counts(b)) for a, b in zip(reactants, products, strict=True)}, result


def written(reactants, products):
    sides = (" + ".join(name for name in sorted(side) for _ in range(side[name])) for side in (reactants, products))
    return " -> ".join(side or "0" for side in sides)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--networks", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--noise", type=float, default=0.05, help="as a share of each species' spread")
    options, exact = parser.parse_args(), 0
    for seed in range(options.first, options.first + options.networks):
        began = time.process_time()
        truth, result = trial(seed, options.noise)
        entry = result.to_dict()
        found = {written(reaction["reactants"], reaction["products"]) for reaction in entry["reactions"]}
        exact += found == truth
        verdict = "exact" if found == truth else f"lacks {sorted(truth - found)}, adds {sorted(found - truth)}"
        warned = "".join(f" [{warning['code']}]" for warning in entry["warnings"])
        print(f"{seed}: {len(entry['states'])} species, {time.process_time() - began:.1f} s, {verdict}{warned}")
    print(f"exactly the true reactions: {exact} of {options.networks}")


if __name__ == "__main__":
    main()
