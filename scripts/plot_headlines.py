"""Draws the README's plot from the tables in docs/benchmarks.md, so that each figure has one source."""

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
# A label, and two pieces of text that pick its rows. A bar spans their least and greatest figure.
ROWS = [
    ("CCA, dense tables / NumPy", "CCA, ", "memory"),
    ("LDA, dense tables / NumPy", "LDA, ", "memory"),
    ("CCA, Fashion-MNIST / cca-zoo", "CCA, top pair", "cca-zoo"),
    ("LDA, Fashion-MNIST / scikit-learn", "LDA, 9 directions", "scikit-learn"),
    ("LDA, Reuters / SciPy", "7 directions", "SciPy"),
    ("Adam step, 96 parameters / Geoopt", "48 Stiefel", "Geoopt"),
    ("large eigenspace / pymanopt", "top-20 eigenspace", "by hand"),
    ("Max-Cut / pymanopt", "Max-Cut on G1", "x |"),
    ("small Procrustes / pymanopt", "Procrustes", "by hand"),
    ("PGA, recorded covariances / pyriemann", "216 recorded", "pyriemann"),
]


def figures(lines, work, mark):
    rows = [
        line for line in lines if line.startswith(f"| {work}") and mark in line and "our plain" not in line
    ]
    return [float(cell.strip(" x")) for row in rows for cell in row.split("|")[4:-1]]


if __name__ == "__main__":
    lines = (DOCS / "benchmarks.md").read_text().splitlines()
    found = [figures(lines, work, mark) for _, work, mark in ROWS]
    labels, least, most = [row[0] for row in ROWS], list(map(min, found)), list(map(max, found))
    ax = Figure(figsize=(7, 3.4), layout="constrained").add_subplot()
    ranges = ax.barh(labels, most, color="C0", alpha=0.35)
    ax.barh(labels, least, color="C0")
    texts = [f"{a:.1f}x" if a == b else f"{a:.1f}x to {b:.1f}x" for a, b in zip(least, most, strict=True)]
    ax.bar_label(ranges, texts, padding=3, bbox={"color": "white", "pad": 0})
    ax.axvline(1, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.margins(x=0.15)
    ax.set_xlabel("their time over ours, on two CPU cores")
    ax.figure.savefig(DOCS / "headlines.png", dpi=90)
