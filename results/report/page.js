// Draws the report's curves and maps. `charts.py`, `maps.py` and `views.py` make the data.
"use strict";
(() => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const CURVE_COLOURS = [
    "#1f6fb4", "#e07b00", "#2a8a4a", "#8a56ac", "#8c564b",
    "#0f9bab", "#d1569b", "#6e7781", "#9a9a16", "#14305c",
  ];
  const INK = "#1f2328", LIMIT_COLOUR = "#b3261e", WELL_COLOUR = "#c1121f", DRY_COLOUR = "#ead7a8";
  const DRY = 1, FIRST_STEP = 2;
  const PRINTED_WIDTH = 670; // pixels, which fit both A4 and Letter
  const MOST_NAMES = 24; // with more wells and probes, their names show only under the pointer
  const CONFIG = {
    displaylogo: false,
    showTips: false,
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  };

  // Plotly reads tags, entities and %{...} in every text. Users' names must stay as they are.
  const plain = (text) => text.replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);

  const axis = (label, more) => ({
    title: { text: plain(label), standoff: 6, font: { size: 12 } },
    exponentformat: "power", minexponent: 5, separatethousands: true,
    ticks: "outside", ticklen: 3, zeroline: false,
    showline: true, linecolor: "#8c959f", gridcolor: "#eaeef2",
    ...more,
  });

  const baseLayout = () => ({
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK },
    // On a touch screen, dragging must scroll the page until a tool is chosen.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    hoverlabel: { namelength: -1 },
    modebar: { bgcolor: "rgba(0, 0, 0, 0)", color: "#8c959f", activecolor: INK },
  });

  // Each plot, with the function that gives the layout's changes for a width.
  const plots = [];
  const roomOf = (element) => Math.max(element.clientWidth, 240);

  function addPlot(element, traces, layout, sized) {
    plots.push({ element, sized });
    return Plotly.newPlot(element, traces, { ...layout, ...sized(roomOf(element), false) }, CONFIG);
  }

  function resize(isPrinted) {
    for (const { element, sized } of plots) {
      const size = sized(isPrinted ? PRINTED_WIDTH : roomOf(element), isPrinted);
      if (size.width !== element.layout.width || size.height !== element.layout.height) {
        Plotly.relayout(element, size);
      }
    }
  }

  // Curves

  function drawChart(figure, chart) {
    const traces = chart.curves.flatMap((curve, index) => {
      const color = CURVE_COLOURS[index];
      const line = {
        name: plain(curve.name), legendgroup: `${index}`, x: curve.x, y: curve.y,
        mode: chart.isScattered ? "markers" : "lines", line: { color, width: 2 }, marker: { color, size: 4 },
      };
      if (!curve.peak) return [line];
      const peak = { x: [curve.peak[0]], y: [curve.peak[1]], mode: "markers", marker: { color, size: 7 } };
      return [line, { ...line, ...peak, hoverinfo: "skip", showlegend: false }];
    });
    if (chart.limit) {
      const x = chart.curves[0].x;
      traces.push({
        name: plain(chart.limitLabel), x: [x[0], x.at(-1)], y: [chart.limit, chart.limit],
        mode: "lines", line: { color: LIMIT_COLOUR, width: 1.5, dash: "dash" }, hoverinfo: "skip",
      });
    }
    const rangemode = chart.hasZero ? "tozero" : "normal";
    const yAxis = (isLog) => axis(chart.yLabel, {
      hoverformat: ".6~g", automargin: true,
      ...(isLog ? { type: "log", tickformat: ",~g", dtick: 1, range: [...chart.logRange] } : { type: "linear", autorange: true, rangemode }),
    });
    const layout = {
      ...baseLayout(),
      hovermode: "x unified", hoverdistance: -1,
      showlegend: true,
      legend: { orientation: "h", x: 0, xref: "container", y: 0, yref: "container", yanchor: "bottom" },
      margin: { l: 55, r: 10, t: 26, b: 45 },
      xaxis: axis(chart.xLabel, {
        automargin: true, ...(chart.hasDates ? { type: "date" } : { type: "linear", hoverformat: ".5~g" }),
      }),
      yaxis: yAxis(chart.startsLog),
    };
    const element = figure.querySelector(".plot");
    figure.querySelector("input")?.addEventListener("change", (event) => {
      Plotly.relayout(element, { yaxis: yAxis(event.target.checked) });
    });
    const sized = (width, isPrinted) => {
      const legend = width < 500 ? 18 * chart.curves.length : 0;
      return { width, height: (isPrinted || width < 500 ? 270 : 350) + legend };
    };
    return addPlot(element, traces, layout, sized);
  }

  // Maps

  // The inverse of `packed` in maps.py.
  async function unpacked(text) {
    const packed = Uint8Array.from(atob(text), (sign) => sign.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const codes = new Int16Array(bytes.length / 2);
    for (let i = 0; i < codes.length; i++) {
      codes[i] = (i ? codes[i - 1] : 0) + bytes[i] + 256 * bytes[codes.length + i];
    }
    return codes;
  }

  // The value at each step of a scale, with no more digits than the steps resolve.
  function readings({ low, high, isLog, steps }) {
    const decimals = -Math.ceil(Math.log10((high - low) / steps));
    return Array.from({ length: steps + 1 }, (_, step) => {
      if (isLog) {
        const value = Number((low * (high / low) ** (step / steps)).toPrecision(2));
        return `${step ? "" : "at most "}${value}`;
      }
      const value = low + (high - low) * step / steps;
      return `${Number((Math.round(value * 10 ** decimals) / 10 ** decimals).toPrecision(14))}`;
    });
  }

  const linesOf = (map, view) => [...view.lines, ...(map.hasPathlines ? view.pathlines : [])];

  const lineTrace = (line) => ({
    x: line.x, y: line.y, mode: "lines", hoverinfo: "skip",
    line: { color: line.colour, width: line.width, dash: line.dash, simplify: false },
  });

  function textTraces(texts, view) {
    const styles = {
      level: { textfont: { size: 10, color: "#1d4f5c" } },
      area: { textfont: { style: "italic", color: INK } },
      end: { textfont: { weight: "bold", size: 13 }, textposition: "top center" },
      well: { marker: { symbol: "triangle-down", size: 11, color: WELL_COLOUR, line: { color: "white", width: 1 } } },
      probe: { marker: { size: 7, color: "white", line: { color: INK, width: 1.5 } } },
    };
    const marks = texts.filter((each) => styles[each.kind].marker).length;
    const share = (value, [low, high]) => (value - low) / (high - low);
    const beside = ({ x, y }) =>
      `${share(y, view.box[1]) > 0.9 ? "bottom" : "top"} ${share(x, view.box[0]) > 0.8 ? "left" : "right"}`;
    return Object.entries(styles).flatMap(([kind, style]) => {
      const own = texts.filter((each) => each.kind === kind);
      if (!own.length) return [];
      return [{
        x: own.map((each) => each.x), y: own.map((each) => each.y), text: own.map((each) => plain(each.text)),
        mode: !style.marker ? "text" : marks > MOST_NAMES ? "markers" : "markers+text",
        hoverinfo: style.marker ? "text" : "skip",
        textposition: style.marker ? own.map(beside) : "middle center",
        cliponaxis: false,
        ...style,
        textfont: { size: 11, ...style.textfont },
      }];
    });
  }

  async function mapTraces(map, view, frame, texts) {
    const codes = await unpacked(frame.image);
    const [[x0, dx, columns], [y0, dy, rows]] = [view.x, view.y];
    const image = (ofCode) => Array.from({ length: rows }, (_, row) =>
      Array.from(codes.subarray(row * columns, (row + 1) * columns), ofCode));
    const pixels = { type: "heatmap", x0, dx, y0, dy, showscale: false, zsmooth: "fast", hoverongaps: false };
    const traces = [{
      ...pixels,
      z: image((code) => (code < FIRST_STEP ? null : code - FIRST_STEP)),
      text: image((code) => texts[code - FIRST_STEP]),
      zmin: map.range[0], zmax: map.range[1],
      colorscale: map.colours.map((colour, index) => [index / (map.colours.length - 1), colour]),
      hovertemplate: `${plain(map.label)}: %{text}<br>at %{x}, %{y}<extra></extra>`,
      hoverlabel: { bgcolor: "white" },
    }];
    if (frame.hasDry) {
      const z = image((code) => (code === DRY ? 0 : null));
      traces.unshift({ ...pixels, z, colorscale: [[0, DRY_COLOUR], [1, DRY_COLOUR]], hoverinfo: "skip" });
    }
    const lines = [...linesOf(map, view), ...frame.lines].map(lineTrace);
    return [...traces, ...lines, ...textTraces([...frame.texts, ...view.texts], view)];
  }

  function drawView(element, view, traces, count) {
    const [width, height] = view.box.map(([low, high]) => high - low);
    const aspect = view.stretch * height / width;
    const [xAxis, yAxis] = view.box.map(([low, high], index) => {
      const size = Math.max(Math.abs(low), Math.abs(high));
      const isOnMap = size >= 1e4 && size < 1e8; // such coordinates are written in full
      const digits = 3 + Math.ceil(Math.log10(size / (high - low)));
      return axis(view.labels[index], {
        range: [low, high], showgrid: false, mirror: true, constrain: "domain", nticks: isOnMap ? 5 : 0,
        hoverformat: `.${digits}~r`, tickangle: 0, ...(isOnMap ? { tickformat: ".10~r" } : {}),
      });
    });
    const margin = { l: yAxis.tickformat ? 85 : 60, r: 16, t: 24, b: 42 };
    const sized = (room, isPrinted) => {
      const highest = (isPrinted ? 680 : 860) / Math.max(count, 1.7);
      const inner = Math.min(room - margin.l - margin.r, highest / aspect);
      const size = [inner + margin.l + margin.r, inner * aspect + margin.t + margin.b];
      return { width: Math.floor(size[0]), height: Math.round(size[1]) };
    };
    const layout = {
      ...baseLayout(), margin, showlegend: false, hovermode: "closest", hoverdistance: 6,
      xaxis: xAxis, yaxis: { ...yAxis, scaleanchor: "x", scaleratio: view.stretch },
    };
    return addPlot(element, traces, layout, sized);
  }

  function writeLegend(list, map, views) {
    const frames = map.frames.flat();
    const signs = new Map();
    for (const { kind } of views.flatMap((view) => view.texts)) {
      if (kind === "well") signs.set(kind, ["▼", { color: WELL_COLOUR }]);
      if (kind === "probe") signs.set(kind, ["○", {}]);
    }
    const lines = [...frames.flatMap((frame) => frame.lines), ...views.flatMap((view) => linesOf(map, view))];
    for (const line of lines) {
      const kind = { solid: "solid", dot: "dotted" }[line.dash] ?? "dashed";
      const borderTop = `${Math.ceil(line.width)}px ${kind} ${line.colour}`;
      if (line.words) signs.set(line.words, ["", { width: "1.5em", borderTop }]);
    }
    if (frames.some((frame) => frame.hasDry)) {
      signs.set("dry ground", ["", { width: "1.5em", height: "0.9em", background: DRY_COLOUR }]);
    }
    for (const [words, [text, style]] of signs) {
      const sign = Object.assign(document.createElement("i"), { textContent: text });
      Object.assign(sign.style, style);
      list.appendChild(document.createElement("li")).append(sign, words);
    }
  }

  async function drawMap(figure, map) {
    const elements = [...figure.querySelectorAll(".plot")];
    const views = map.views.map((index) => data.views[index]);
    const texts = readings(map.scale);
    const tracesAt = (time) =>
      Promise.all(views.map((view, index) => mapTraces(map, view, map.frames[time][index], texts)));
    writeLegend(figure.querySelector(".legend"), map, views);
    const first = await tracesAt(map.first);
    await Promise.all(views.map((view, index) => drawView(elements[index], view, first[index], views.length)));

    const slider = figure.querySelector("input");
    if (!slider) return;
    let shown = map.first, isBusy = false;
    // Shows the slider's time. Those that it passes meanwhile are skipped.
    async function follow() {
      if (isBusy) return;
      isBusy = true;
      while (shown !== slider.valueAsNumber) {
        shown = slider.valueAsNumber;
        const traces = await tracesAt(shown);
        await Promise.all(elements.map((element, index) => Plotly.react(element, traces[index], element.layout)));
        figure.querySelector("output").textContent = map.times[shown];
        slider.setAttribute("aria-valuetext", map.times[shown]);
      }
      isBusy = false;
    }
    slider.addEventListener("input", follow);
    slider.addEventListener("change", follow);

    const button = figure.querySelector("button");
    let timer = null;
    function togglePlay() {
      if (timer) clearInterval(timer);
      else if (slider.value === slider.max) slider.value = 0;
      timer = timer ? null : setInterval(advance, 250);
      button.textContent = timer ? "Pause" : "Play";
      follow();
    }
    function advance() {
      if (isBusy) return;
      slider.stepUp();
      if (slider.value === slider.max) togglePlay();
      else follow();
    }
    button.addEventListener("click", togglePlay);
    await follow();
  }

  const drawn = [
    ...[...document.querySelectorAll(".chart")].map((figure, index) => drawChart(figure, data.charts[index])),
    ...[...document.querySelectorAll(".map")].map((figure, index) => drawMap(figure, data.maps[index])),
  ];
  Promise.all(drawn).then(() => document.body.classList.add("drawn"));

  let isPrinting = false;
  addEventListener("beforeprint", () => resize((isPrinting = true)));
  addEventListener("afterprint", () => resize((isPrinting = false)));
  addEventListener("resize", () => isPrinting || resize(false));
})();
