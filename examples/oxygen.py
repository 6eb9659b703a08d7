"""Oxygen leaves a vessel tree, and the tissue round it takes it up. Units are SI, and mmHg."""

from common import OUTPUT, say

import firedrake_netdg as nd


def main(cells=24):
    tree = nd.vessel_tree(generations=6, radius=12e-6, dimension=3)
    ends = [nd.Dirichlet(4000, "inlet"), nd.Dirichlet(3000, "outlets")]
    blood = nd.BloodFlow(nd.NetworkMesh(tree), ends)
    tissue = nd.BulkMesh(nd.Bulk.around(tree, h=tree.size / cells, margin=50e-6))
    oxygen = nd.Oxygen(blood, tissue, inlet=90, consumption=5e-5).solve()

    say(f"The tissue takes up {oxygen.extraction:.1%} of the oxygen that enters.")
    say(f"Its mean is {oxygen.mean:.1f} mmHg, and {oxygen.hypoxic_fraction(10):.0%} is below 10.")
    oxygen.plot(label="PO2 (mmHg)", cmap="magma", save=OUTPUT / "oxygen.png")
    return oxygen


if __name__ == "__main__":
    main()
