"use strict";
const byId = (id) => document.getElementById(id);
const { planes, parts } = JSON.parse(byId("data").textContent);
const [slider, plane, stretch, zoom, pair] = ["slider", "plane", "stretch", "zoom", "pair"].map(byId);

function divide() {
  byId("before").style.clipPath = `inset(0 ${100 - slider.value}% 0 0)`;
  byId("edge").style.left = `min(${slider.value}%, 100% - 1px)`;
}

function resize() {
  const { naturalWidth, naturalHeight } = byId("after");
  const fitting = Math.min(document.body.clientWidth * 0.95, (innerHeight * 0.8 * naturalWidth) / naturalHeight);
  const width = zoom.value * naturalWidth || fitting;
  pair.style.width = `${width}px`;
  pair.classList.toggle("shrunk", width < naturalWidth);
}

function show() {
  const shown = planes[plane.value];
  const part = parts[shown.part];
  for (const id of ["before", "after", "weights", "residual"]) byId(id).src = shown[id];
  for (const id of ["verdict", "capture", "outliers", "extent"]) byId(id).textContent = part[id];
  byId("chart").src = part.chart;
  for (const channel of document.querySelectorAll("feComponentTransfer > *")) channel.setAttribute("tableValues", part.table);
  const isStored = (stretch.value === "faint") === part.storesFaint;
  for (const id of ["before", "after"]) byId(id).style.filter = isStored ? "" : "url(#other)";
}

function drag(event) {
  if (!event.buttons) return;
  const box = pair.getBoundingClientRect();
  slider.value = (100 * (event.clientX - box.left)) / box.width;
  divide();
}

planes.forEach(({ title }, index) => plane.add(new Option(title, index)));
plane.value = planes.length >> 1;
byId("choice").hidden = planes.length < 2;
stretch.value = parts[planes[plane.value].part].isSparse ? "faint" : "linear";
slider.oninput = divide;
plane.oninput = stretch.oninput = show;
zoom.oninput = byId("after").onload = window.onresize = resize;
pair.onpointerdown = pair.onpointermove = drag;
divide();
show();
