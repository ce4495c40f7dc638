// Draws the largest neurons without WebGL, which a locked-down or remote browser may lack.
function showSolids({ title, box, solids }) {
  const SIDE = 900, STEPS = 65535;
  const canvas = $("scene"), context = canvas.getContext("2d");
  canvas.width = canvas.height = SIDE;
  const picture = context.createImageData(SIDE, SIDE), depths = new Float32Array(SIDE * SIDE);
  const unpack = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
  let turn = 0.5, tilt = 1.0, isDue = false;

  const meshes = solids.map(({ name, size, colour, vertices, faces }) => {
    const points = Float32Array.from(new Uint16Array(unpack(vertices)), (step) => step / STEPS - 0.5);
    const corners = new (points.length / 3 <= STEPS ? Uint16Array : Uint32Array)(unpack(faces));
    const shown = Object.assign(element("input"), { type: "checkbox", checked: true, onchange: redraw });
    const row = element("label", shown, element("i"), name, element("b", size));
    row.className = "row";
    row.children[1].style.background = `rgb(${colour})`;
    $("solid-list").append(row);
    return { points, corners, colour, shown, normals: normalsOf(points, corners) };
  });

  function normalsOf(points, corners) {
    const sums = new Float32Array(points.length);
    for (let face = 0; face < corners.length; face += 3) {
      const a = 3 * corners[face], b = 3 * corners[face + 1], c = 3 * corners[face + 2];
      for (let axis = 0; axis < 3; axis++) {
        const u = (axis + 1) % 3, v = (axis + 2) % 3;
        const part = (points[b + u] - points[a + u]) * (points[c + v] - points[a + v])
          - (points[b + v] - points[a + v]) * (points[c + u] - points[a + u]);
        for (const corner of [a, b, c]) sums[corner + axis] += part;
      }
    }
    return sums;
  }

  // Untilted, the view is that of the first section: x to the right, y down, z away.
  function turned(vectors) {
    const [a, b, c, d] = [Math.cos(turn), Math.sin(turn), Math.cos(tilt), Math.sin(tilt)];
    const result = new Float32Array(vectors.length);
    for (let at = 0; at < vectors.length; at += 3) {
      const x = vectors[at], y = vectors[at + 1], z = vectors[at + 2], forward = b * x + a * y;
      result[at] = a * x - b * y;
      result[at + 1] = c * forward + d * z;
      result[at + 2] = c * z - d * forward;
    }
    return result;
  }

  const onScreen = (points) => turned(points).map((value) => (value + 0.5) * SIDE);

  function fill({ points, corners, colour, normals }) {
    const p = onScreen(points), n = turned(normals), pixels = picture.data;
    const light = new Float32Array(n.length);
    for (let at = 0; at < n.length; at += 3) {
      light[at] = 0.3 + 0.7 * Math.abs(n[at + 2]) / Math.hypot(n[at], n[at + 1], n[at + 2]);
    }
    for (let face = 0; face < corners.length; face += 3) {
      const a = 3 * corners[face], b = 3 * corners[face + 1], c = 3 * corners[face + 2];
      const area = (p[b] - p[a]) * (p[c + 1] - p[a + 1]) - (p[c] - p[a]) * (p[b + 1] - p[a + 1]);
      if (area >= 0) continue; // it faces away
      const right = Math.max(p[a], p[b], p[c]), bottom = Math.max(p[a + 1], p[b + 1], p[c + 1]);
      for (let y = Math.ceil(Math.min(p[a + 1], p[b + 1], p[c + 1])); y <= bottom; y++) {
        for (let x = Math.ceil(Math.min(p[a], p[b], p[c])); x <= right; x++) {
          const u = ((p[b] - x) * (p[c + 1] - y) - (p[c] - x) * (p[b + 1] - y)) / area;
          const v = ((p[c] - x) * (p[a + 1] - y) - (p[a] - x) * (p[c + 1] - y)) / area;
          const w = 1 - u - v, depth = u * p[a + 2] + v * p[b + 2] + w * p[c + 2], pixel = y * SIDE + x;
          if (Math.min(u, v, w) < -1e-4 || !(depth < depths[pixel])) continue;
          const shade = u * light[a] + v * light[b] + w * light[c];
          depths[pixel] = depth;
          for (let channel = 0; channel < 3; channel++) pixels[4 * pixel + channel] = colour[channel] * shade;
          pixels[4 * pixel + 3] = 255;
        }
      }
    }
  }

  function draw() {
    isDue = false;
    picture.data.fill(0);
    depths.fill(Infinity);
    meshes.filter((mesh) => mesh.shown.checked).forEach(fill);
    context.putImageData(picture, 0, 0);
    const bits = [...Array(8).keys()];
    const p = onScreen(bits.flatMap((corner) => box.map((side, axis) => side * ((corner >> axis & 1) - 0.5))));
    context.globalCompositeOperation = "destination-over";
    context.strokeStyle = "#596473";
    context.beginPath();
    for (const a of bits) for (const b of [a | 1, a | 2, a | 4]) {
      context.moveTo(p[3 * a], p[3 * a + 1]);
      context.lineTo(p[3 * b], p[3 * b + 1]);
    }
    context.stroke();
  }

  function redraw() {
    if (!isDue) requestAnimationFrame(draw);
    isDue = true;
  }

  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = (event) => {
    if (!canvas.hasPointerCapture(event.pointerId)) return;
    turn -= event.movementX / 200;
    tilt = clamp(tilt - event.movementY / 200, 0, Math.PI);
    redraw();
  };
  $("solid-title").textContent = title;
  $("in-3d").hidden = false;
  for (const [id, isOn] of [["in-3d", true], ["in-2d", false]]) {
    $(id).onclick = () => {
      [$("solids").hidden, $("sections").hidden] = [!isOn, isOn];
      if (isOn) draw();
    };
  }
}

if (report.largest) showSolids(report.largest);
