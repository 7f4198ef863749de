// Fetches the page anew and changes only what differs, so that typing, selections and open details are kept.
const EVERY_MS = 2000;
let pressing = false; // a button that is swapped between press and release loses the click
addEventListener("pointerdown", () => (pressing = true));
for (const end of ["pointerup", "pointercancel", "contextmenu"]) addEventListener(end, () => (pressing = false));

function update(node, next) {
  if (node.isEqualNode(next)) return;
  if (!node.cloneNode().isEqualNode(next.cloneNode())) return node.replaceWith(next);
  const children = [...node.childNodes], nextChildren = [...next.childNodes];
  nextChildren.forEach((child, at) => (children[at] ? update(children[at], child) : node.append(child)));
  for (const child of children.slice(nextChildren.length)) child.remove();
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(8000) });
  if (!response.ok || response.redirected) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  for (const open of document.querySelectorAll("details[open][id]")) {
    fresh.getElementById(open.id)?.setAttribute("open", "");
  }
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (next && !pressing) update(part, next);
  }
}

async function follow() {
  if (!document.hidden) {
    const updated = await refresh().then(() => true, () => false);
    document.getElementById("stale").hidden = updated;
  }
}

(function again() {
  setTimeout(() => follow().then(again), EVERY_MS);
})();
document.addEventListener("visibilitychange", follow);
