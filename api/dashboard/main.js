// Signs in, keeps the status fresh, and shows the page that the address names.

/** @import { Caller, Event, Status } from "./openapi.js" */
/** @import { View } from "./parts.js" */
import { call, hasToken, path, reason, Refusal, setToken } from "./api.js";
import { closeDialog } from "./dialog.js";
import { health } from "./health.js";
import { record } from "./history.js";
import { withLastKnown } from "./known.js";
import { backup } from "./pages/backup.js";
import { eventLog } from "./pages/events.js";
import { hosts } from "./pages/hosts.js";
import { overview } from "./pages/overview.js";
import { pools } from "./pages/pools.js";
import { remote } from "./pages/remote.js";
import { sizing } from "./pages/sizing.js";
import { volumes } from "./pages/volumes.js";
import { code, note } from "./parts.js";
import { h, render } from "./vendor/preact.js";

const REFRESH_MILLISECONDS = 2000;
const EVENTS_MAX = 4096;
const PAGES = {
  Overview: overview,
  Pools: pools,
  Volumes: volumes,
  Hosts: hosts,
  Backup: backup,
  Remote: remote,
  Sizing: sizing,
  Events: eventLog,
};

/** @type {View | null} */
let view = null;
/** Why the last refresh failed. */
let failure = "";
let refreshed = 0;
/** Refreshes take turns. */
let turn = Promise.resolve();

const page = () =>
  Object.entries(PAGES).find(([name]) => location.hash === `#${name.toLowerCase()}`) ?? ["Overview", overview];

async function load() {
  /** @type {[Status, Caller, Event[]]} */
  const [status, caller, news] = await Promise.all([
    call("GET", "/status?allow_stale=true"),
    call("GET", "/caller"),
    call("GET", `/events?after=${failure ? 0 : (view?.events.at(-1)?.number ?? 0)}`),
  ]);
  if (view && !status.ready) throw new Error("the daemon is opening or closing its pools");
  const analyses = new Map();
  for (const { name } of status.pools.filter((pool) => pool.analyzing && page()[1] === sizing)) {
    analyses.set(name, await call("GET", path`/pools/${name}/analysis`).catch(() => null));
  }
  // The numbers start again if the daemon has lost its events.
  const known = view?.events.filter((event) => !news.length || event.number < news[0].number) ?? [];
  record(status);
  return {
    status: withLastKnown(status, view?.status ?? status),
    analyses,
    events: [...known, ...news].slice(-EVENTS_MAX),
    isAdmin: caller.role === "admin",
  };
}

function refresh() {
  return (turn = turn.then(async () => {
    try {
      if (hasToken()) [view, failure, refreshed] = [await load(), "", Date.now() / 1000];
    } catch (error) {
      failure = reason(error);
      if (error instanceof Refusal && error.status === 401) setToken(null);
    }
    draw();
  }));
}

function signIn() {
  /** @param {SubmitEvent} event */
  const onSubmit = (event) => {
    event.preventDefault();
    const typed = String(new FormData(/** @type {HTMLFormElement} */ (event.target)).get("token"));
    setToken(typed.replace(/.*#token=/, ""));
    void refresh();
  };
  return h(
    "main",
    { class: "sign-in" },
    h(
      "form",
      { class: "card", onSubmit },
      h("h1", null, "Sign in to tierline"),
      note(
        "On the server, ",
        code("tierline dashboard"),
        " prints a link that signs you in, and ",
        code("tierline token create"),
        " a token.",
      ),
      h(
        "div",
        null,
        h("label", { for: "token" }, "Token"),
        h("input", { id: "token", name: "token", type: "password", required: true, autofocus: true }),
      ),
      failure && h("p", { role: "alert" }, failure),
      h("button", { class: "primary" }, "Sign in"),
    ),
  );
}

function toggleTheme() {
  const isDark =
    (document.documentElement.dataset.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "")) ===
    "dark";
  localStorage.setItem("tierline-theme", isDark ? "light" : "dark");
  draw();
}

function signOut() {
  setToken(null);
  location.reload();
}

/** @param {View} view */
function frame(view) {
  const [[current, content], { status }] = [page(), view];
  document.title = `${current} · ${status.host_name} · tierline`;
  const links = Object.keys(PAGES).map((name) =>
    h("a", { href: `#${name.toLowerCase()}`, "aria-current": name === current ? "page" : undefined }, name),
  );
  return [
    h(
      "header",
      null,
      h(
        "div",
        { class: "brand" },
        h("img", { src: "icon.svg", alt: "", width: 22 }),
        "tierline",
        h("span", { class: "faint" }, status.host_name),
      ),
      h("nav", null, links),
      h(
        "div",
        { class: "actions" },
        h("button", { onClick: toggleTheme }, "Theme"),
        h("button", { onClick: signOut }, "Sign out"),
      ),
    ),
    h(
      "main",
      { key: current, class: failure && "stale" },
      health(status, failure ? { reason: failure, since: refreshed } : null, content === overview),
      content(view),
    ),
  ];
}

function draw() {
  const theme = localStorage.getItem("tierline-theme");
  if (theme) document.documentElement.dataset.theme = theme;
  if (!hasToken()) closeDialog();
  const content = !hasToken() ? signIn() : view ? frame(view) : h("main", null, note(failure || "Loading…"));
  render(content, /** @type {HTMLElement} */ (document.getElementById("app")));
}

function navigate() {
  if (location.hash.startsWith("#token=")) {
    setToken(location.hash.slice("#token=".length));
    history.replaceState(null, "", "#overview");
  }
  draw();
}

addEventListener("changed", refresh);
addEventListener("redraw", draw);
addEventListener("hashchange", () => {
  closeDialog();
  navigate();
  document.querySelector("h1")?.focus();
  void refresh();
});
navigate();
for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MILLISECONDS));
}
