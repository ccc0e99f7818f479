// Skeletal formulas, from the atoms and bonds that structures.py lays out.
function drawStructure(parent, [flatAtoms, bonds], name) {
  const atoms = [];
  for (let at = 0; at < flatAtoms.length; at += 3) atoms.push({ x: flatAtoms[at], y: flatAtoms[at + 1], label: flatAtoms[at + 2] });
  const [[left, width], [top, height]] = ["x", "y"].map((axis) => {
    const values = atoms.map((atom) => atom[axis]);
    const size = Math.max(Math.max(...values) - Math.min(...values) + 30, 90);
    return [(Math.max(...values) + Math.min(...values) - size) / 2, size];
  });
  const picture = add(parent, "svg", "", { viewBox: `${left} ${top} ${width} ${height}`, role: "img", "aria-label": name });
  for (let at = 0; at < bonds.length; at += 3) {
    const [from, to, order] = [atoms[bonds[at]], atoms[bonds[at + 1]], Math.max(bonds[at + 2], 1)];
    const length = Math.hypot(to.x - from.x, to.y - from.y) || 1;
    const [dx, dy] = [(to.x - from.x) / length, (to.y - from.y) / length];
    const [start, end] = [from.label ? 4.5 : 0, to.label ? 4.5 : 0];
    for (let line = 0; line < order; line++) {
      const aside = 2.4 * (line - (order - 1) / 2);
      const [x1, y1] = [from.x + dx * start - dy * aside, from.y + dy * start + dx * aside];
      add(picture, "line", "", { x1, y1, x2: to.x - dx * end - dy * aside, y2: to.y - dy * end + dx * aside });
    }
  }
  for (const { x, y, label } of atoms) {
    if (label) add(picture, "text", label, { x: x - 3, y: y + 3, class: { O: "oxygen", N: "nitrogen" }[label.match(/^[A-Z][a-z]?/)] ?? "" });
  }
}
