"""The reference script: import pandas and PySINDy, read a CSV of Lorenz, and make the fit of `peer.reference_fit`."""

import argparse

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv")
    path = parser.parse_args().csv

    import pandas as pd
    import pysindy as ps

    table = pd.read_csv(path).to_numpy()
    times, values = table[:, 0], table[:, 1:]
    library = ps.WeakPDELibrary(ps.PolynomialLibrary(2), spatiotemporal_grid=times, K=500, H_xt=0.12, p=4)
    optimizer = ps.EnsembleOptimizer(ps.STLSQ(threshold=0.5, alpha=1.0), bagging=True, n_models=20)
    print(ps.SINDy(feature_library=library, optimizer=optimizer).fit(values, t=times).coefficients())
