// Fetches the page anew and swaps in the parts that changed, so that what is being typed is kept.
const EVERY_MS = 2000;
let pressing = false; // a button that is swapped between press and release loses the click
addEventListener("pointerdown", () => (pressing = true));
for (const end of ["pointerup", "pointercancel", "contextmenu"]) addEventListener(end, () => (pressing = false));

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(8000) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (next && !pressing && !next.isEqualNode(part)) part.replaceWith(next);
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
