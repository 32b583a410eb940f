// The steps share a daemon and a page, and each builds on those before it. browser.sh runs them.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";

import axe from "axe-core";
import { chromium } from "playwright-core";

const { TIERLINE, DEVICES, CHROMIUM, SCREENSHOTS } = process.env;
const VOLUMES = SCREENSHOTS ? 1000 : 60;
const HOST = "nqn.2026-12.com.example:<script>alert(1)</script>";
const DISK = `hdd-model:${DEVICES}/disk <img src=x onerror=alert(1)>`;
const PAGES = ["Overview", "Pools", "Volumes", "Hosts", "Backup", "Remote", "Sizing", "Events"];

const tierline = (...words) => execFileSync(TIERLINE, words, { encoding: "utf8" }).trim();
const status = () => JSON.parse(tierline("status", "--json"));
const origin = `http://${status().http}`;

const browser = await chromium.launch({ executablePath: CHROMIUM, args: ["--disable-background-networking"] });
const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, locale: "en-GB" });
page.setDefaultTimeout(60_000);
const faults = [];
page.on("dialog", (dialog) => faults.push(`a script ran: ${dialog.message()}`));
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (message) => /Content Security/.test(message.text()) && faults.push(message.text()));
page.on("request", (request) => request.url().startsWith(origin) || faults.push(`it asked for ${request.url()}`));
let load;
after(() => {
  load?.kill();
  return browser.close();
});

const visit = async (name) => {
  await page.getByRole("navigation").getByRole("link", { name }).click();
  await page.locator("nav [aria-current]", { hasText: name }).waitFor();
};
const sees = (text, within = page) => within.getByText(text).first().waitFor();
const dialog = page.getByRole("dialog");
const picture = (name, fullPage = true) =>
  SCREENSHOTS && page.screenshot({ path: `${SCREENSHOTS}/${name}.png`, fullPage });

const open = (button) => page.getByRole("button", { name: button, exact: true }).click();

async function submit(button, values, verb) {
  await open(button);
  await finish(values, verb);
}

async function finish(values, verb) {
  for (const [label, value] of Object.entries(values)) await dialog.getByLabel(label, { exact: true }).fill(value);
  await dialog.getByRole("button", { name: verb }).click();
  await dialog.waitFor({ state: "hidden" });
}

async function isAccessible() {
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => window.axe.run());
  assert.deepEqual(
    violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`),
    [],
  );
}

async function lookAtEveryPage(prefix) {
  for (const [colorScheme, width] of [
    ["dark", 375],
    ["light", 1280],
  ]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 900 });
    for (const name of PAGES) {
      await visit(name);
      await isAccessible();
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width, name);
      await picture(`${prefix}${name}-${colorScheme}`);
    }
  }
}

test("it asks for a token, and a link signs in and leaves none in the address", async () => {
  await page.goto(origin);
  await page.getByLabel("Token").fill("wrong");
  await page.keyboard.press("Enter");
  await sees("the token is unknown");
  await isAccessible();
  await picture("sign-in");
  await page.goto(tierline("dashboard"));
  await sees("All is well");
  assert.equal(page.url(), `${origin}/#overview`);
});

test("it creates a pool and, by keyboard alone, a volume, and exports that", async () => {
  const hdds = [1, 2, 3].map((number) => `hdd-model:${DEVICES}/hdd${number}`);
  const devices = { HDDs: [...hdds, DISK].join("\n"), "SSDs for the cache": `${DEVICES}/ssd1\n${DEVICES}/ssd2` };
  await submit("New pool", { Name: "tank", ...devices }, "Create");
  await page.getByRole("link", { name: "tank" }).waitFor();
  await page.getByRole("link", { name: "Volumes" }).focus();
  await page.keyboard.press("Enter");
  await page.locator("h1:focus", { hasText: "Volumes" }).waitFor();
  for (const key of ["Tab", "Enter"]) await page.keyboard.press(key);
  await dialog.waitFor();
  await page.keyboard.type("db");
  await page.keyboard.press("Tab");
  await page.keyboard.type("10\n");
  await sees("write it with a unit", dialog);
  await isAccessible();
  await picture("form", false);
  await page.keyboard.type(" GiB\n");
  await dialog.waitFor({ state: "hidden" });
  await submit("Export tank/db", { Hosts: HOST }, "Export");
  const { volumes, exports } = status();
  assert.deepEqual([volumes[0].size_bytes, exports[0].hosts[0].name], [10 * 2 ** 30, HOST]);
});

test("it gives a host a TLS key, requires TLS, and makes it optional again", async () => {
  const [key, name] = [tierline("generate", "tls-key"), status().exports[0].nqn];
  await visit("Hosts");
  await submit(`Admit hosts ${name}`, { Hosts: HOST, "TLS key": key }, "Admit");
  await sees("with a TLS key");
  await submit(`Require TLS ${name}`, {}, "Require");
  await sees("only NVMe/TCP with TLS");
  await submit(`Make TLS optional ${name}`, {}, "Allow");
  assert.equal(status().exports[0].require_tls, false);
});

test("the picture and the charts move under load", async () => {
  await visit("Sizing");
  await submit("Analyse tank", {}, "Start");
  await visit("Overview");
  const { nvme, exports } = status();
  const bench = ["bench", "--nvme", nvme[0], "--nqn", exports[0].nqn, "--host", HOST, "--span", "96MiB", "--no-verify"];
  tierline(...bench, "--prefill", "--requests", "1");
  load = spawn(TIERLINE, [...bench, "--read-percent", "85", "--depth", "16", "--seconds", "600"], { stdio: "ignore" });
  await page.getByRole("img", { name: /Reads: DRAM [1-9].*SSD [1-9]/ }).waitFor();
  for (const name of ["Hit rate", "Latency", "Operations a second", "Dirty data"]) {
    const legend = page.getByRole("figure", { name }).locator(".u-value").nth(1);
    const drawn = () =>
      page
        .getByRole("figure", { name })
        .locator("canvas")
        .evaluate((canvas) => canvas.toDataURL());
    await legend.filter({ hasText: /[1-9]/ }).waitFor();
    const [before, time] = [await drawn(), await page.locator(".u-value").first().textContent()];
    await page.locator(".u-value").first().filter({ hasNotText: time }).waitFor();
    assert.notEqual(await drawn(), before, name);
  }
  if (SCREENSHOTS) await page.waitForTimeout(45_000);
  await page.setViewportSize({ width: 1280, height: 1000 });
  await picture("dashboard", false);
  await visit("Sizing");
  await page
    .getByRole("cell", { name: /^[1-9][\d.]*%$/ })
    .first()
    .waitFor();
});

test("it takes and clones a snapshot, changes and deletes a volume, and makes a remote cache", async () => {
  tierline(
    "pool",
    "grow",
    "tank",
    "--tier",
    "flash",
    "--raid",
    "mirror",
    "--hdd",
    `${DEVICES}/flash1`,
    `${DEVICES}/flash2`,
  );
  await visit("Volumes");
  await submit("Snapshot tank/db", { Name: "monday" }, "Take");
  for (const Name of ["test", "scratch"])
    await submit("Clone tank/db@monday", { "Name of the new volume": Name }, "Clone");
  await submit("Change tank/test", { "New size": "20 GiB", "IOPS limit": "5000" }, "Save");
  await submit("Delete tank/scratch", { "Type scratch to confirm": "scratch" }, "Delete");
  tierline("peer", "join", "home", tierline("peer", "invite", "tank/test", "--name", "edge"));
  await visit("Remote");
  await submit("New remote cache", { Name: "far" }, "Create");
  await page.getByRole("row", { name: /of home:tank\/test connected/ }).waitFor();
  const volumes = status().volumes.map((it) => [it.name, it.size_bytes / 2 ** 30, it.iops_limit]);
  assert.deepEqual(volumes, [
    ["db", 10, 0],
    ["test", 20, 5000],
    ["far", 20, 0],
  ]);
});

test("a form changes only what was typed, and a refusal names its fields", async () => {
  await visit("Volumes");
  await open("Change tank/test");
  tierline("volume", "set", "tank/test", "--iops-limit", "7000", "--label", "by=cli");
  await finish({ "Bandwidth limit": "200 MiB", Labels: "note=<img src=x>" }, "Save");
  const { iops_limit, bandwidth_limit, labels } = status().volumes[1];
  assert.deepEqual([iops_limit, bandwidth_limit, labels], [7000, 200 * 2 ** 20, { by: "cli", note: "<img src=x>" }]);
  await page
    .getByRole("row", { name: /note=<img src=x>.* a clone of tank\/db@monday .* at most 200 MiB\/s/ })
    .waitFor();

  await open("Roll back tank/db@monday");
  await sees(`the connected host ${HOST}`, dialog);
  await dialog.getByRole("button", { name: "Roll back" }).click();
  await sees("tick “Even if hosts are connected”", dialog);
  await page.goBack();
  await dialog.waitFor({ state: "hidden" });

  tierline("export", "create", "tank/test", "--any-host");
  await visit("Hosts");
  const { nqn } = status().exports[1];
  await open(`Admit hosts ${nqn}`);
  await dialog.getByLabel("Hosts").fill(" ");
  await dialog.getByRole("button", { name: "Admit" }).click();
  await sees("fill in “Hosts”", dialog);
  await page.keyboard.press("Escape");
  await open(`Connect ${nqn}`);
  await sees(`nvme connect -t tcp -a 127.0.0.1 -s ${status().nvme[0].split(":")[1]} -n ${nqn}`, dialog);
  await finish({}, "Close");
  await submit(`Delete ${nqn}`, {}, "Delete");
});

test("a warning is of that moment, and a late refusal leaves the next dialog alone", async () => {
  await visit("Volumes");
  await open("Delete tank/far");
  await sees("all of whose data stays in home:tank/test", dialog);
  await finish({}, "Cancel");
  await open("Delete tank/db@monday");
  await sees("keep the clone tank/test", dialog);
  await isAccessible();
  await picture("confirmation", false);
  await finish({}, "Cancel");

  const held = new EventTarget();
  const released = once(held, "release");
  await page.route("**/rename", (route) => released.then(() => route.continue()), { times: 1 });
  await open("Rename tank/test");
  await dialog.getByLabel("New name").fill("db");
  await dialog.getByRole("button", { name: "Rename" }).click();
  await sees("goes on if you hide it", dialog);
  await finish({}, "Hide");
  await open("Snapshot tank/test");
  held.dispatchEvent(new Event("release"));
  await sees("Rename tank/test: the volume tank/db exists already");
  await sees("Snapshot of tank/test", dialog);
  await finish({}, "Cancel");
  await page.getByRole("button", { name: "Dismiss" }).click();
});

test("it keeps what it last knew while the daemon stops, or a pool is not open", async () => {
  const real = status();
  const empty = { volumes: [], snapshots: [], exports: [] };
  for (const [answer, mark] of [
    [{ ready: false, pools: [] }, "because the daemon is opening or closing its pools"],
    [{ pools: [{ ...real.pools[0], state: "unavailable" }] }, "as last known"],
  ]) {
    await page.route("**/status?*", (route) => route.fulfill({ json: { ...real, ...empty, ...answer } }));
    await sees(mark);
    await page.getByRole("button", { name: "Change tank/db" }).waitFor();
    await page.unroute("**/status?*");
  }
  await page.getByText("as last known").first().waitFor({ state: "hidden" });
});

test("a long list has a search, an order and pages, and turns to a new volume", async () => {
  tierline("pool", "create", "many", "--hdd", "malloc:256MiB");
  const headers = { authorization: `Bearer ${tierline("token", "create", "many", "--admin")}` };
  for (let number = 1; number <= VOLUMES; number++) {
    const body = JSON.stringify({ name: `vm-${number}`, size_bytes: number * 2 ** 20 });
    await fetch(`${origin}/api/v1/pools/many/volumes`, { method: "POST", headers, body });
  }
  await sees(`1–50 of ${VOLUMES + 3}`);
  await submit("New volume", { Name: "zz", Size: "1 GiB" }, "Create");
  await page.getByRole("button", { name: "Change many/zz" }).waitFor();
  await page.getByLabel("Search volumes").fill("VM-1");
  await page.getByLabel("Order of volumes").selectOption("size");
  const largest = Math.max(...Array.from({ length: VOLUMES + 1 }, (_, it) => (String(it).startsWith("1") ? it : 0)));
  await sees(`many/vm-${largest}`, page.getByRole("row").nth(1));
  await page.getByLabel("Search volumes").fill("");
  await isAccessible();
  if (SCREENSHOTS) await lookAtEveryPage("many-");
  tierline("pool", "destroy", "many", "--force", "--yes");
});

test("it sets a schedule, holds a snapshot, and makes and promotes a replica", async () => {
  await visit("Volumes");
  await submit("Hold tank/db@monday", { Tag: "audit" }, "Hold");
  await sees("held by audit");
  await submit("End hold tank/db@monday", {}, "End");
  await visit("Backup");
  await submit("New schedule", { Volumes: "tank/test", Every: "1 d", At: "02:30" }, "Create");
  await page.getByRole("row", { name: /daily every 24 h at 02:30/ }).waitFor();
  tierline("pool", "create", "vault", "--hdd", "malloc:256MiB");
  await page.reload();
  await page.getByRole("button", { name: "New replica" }).click();
  await dialog.getByLabel("Pool").selectOption("vault");
  await dialog.getByLabel("Its volumes").fill("tank/test");
  await dialog.getByRole("button", { name: "Create" }).click();
  await submit("Change vault/test", { "Rate limit": "50 MiB" }, "Save");
  await page.getByRole("row", { name: /copy home:tank\/test .* 50 MiB\/s \d+ s idle/ }).waitFor();
  await submit("Promote vault/test", {}, "Promote");
  await sees("not copying");
  await submit("End vault/test", {}, "End");
  tierline("pool", "destroy", "vault", "--force", "--yes");
  assert.deepEqual([status().replicas, status().schedules.length], [[], 1]);
});

test("it lets a pool fail over, and demotes and promotes the node", async () => {
  tierline("pool", "create", "twain", "--hdd", `${DEVICES}/shared`);
  await page.reload();
  await visit("Pools");
  await submit("Let it fail over twain", {}, "Enable");
  await page.getByRole("row", { name: /twain active .* lease only/ }).waitFor();
  await submit("Demote twain", {}, "Demote");
  await page.getByRole("row", { name: /twain standby/ }).waitFor();
  await isAccessible();
  await picture("failover");
  await submit("Promote twain", {}, "Promote");
  await submit("Disable twain", {}, "Disable");
  assert.deepEqual(status().failover, []);
  tierline("pool", "destroy", "twain", "--yes");
});

test("a failed disk comes first, and markup in a name stays text", async () => {
  tierline("device", "fail", "tank", DISK);
  await visit("Hosts");
  await sees(HOST, page.locator("section", { hasText: "Connected" }));
  const banner = page.getByRole("status", { name: "Health" });
  await sees(DISK, banner);
  const { state, problems } = status().health;
  await banner.getByText(state === "critical" ? "Needs attention now" : "Needs attention", { exact: true }).waitFor();
  for (const { message } of problems) await sees(message, banner);
  await visit("Events");
  await sees(DISK, page.getByRole("table").first());
  await visit("Pools");
  await page.getByRole("row").filter({ hasText: DISK }).getByText("failed", { exact: true }).waitFor();
  await sees("hdd0 (raid6) survives any one failure");
  assert.equal(await page.locator("main img, main script").count(), 0);
});

test("every page is accessible and fits, in the light on a desktop and in the dark on a phone", () =>
  lookAtEveryPage(""));

test("the failed disk is replaced, and all is well again", async () => {
  await visit("Pools");
  await submit(`Replace ${DISK}`, { "New device": `${DEVICES}/hdd4` }, "Replace");
  await sees("hdd0 (raid6) survives any two failures");
  load.kill();
  await visit("Overview");
  await sees("All is well");
});

test("a page of another origin cannot use the API, even with a token, nor frame the dashboard", async () => {
  const server = createServer((_, response) => response.end(`<!doctype html><iframe src="${origin}"></iframe>`));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const [foreign, token] = [await browser.newPage(), tierline("token", "create", "stolen", "--admin")];
  await foreign.goto(`http://127.0.0.1:${server.address().port}`);
  const outcomes = await foreign.evaluate(
    async ([url, token]) => {
      const request = { method: "POST", body: '{"name": "foreign", "size_bytes": 4096}', credentials: "include" };
      const tries = [{ mode: "no-cors" }, {}].map((how) =>
        fetch(url, { ...request, ...how, headers: { authorization: `Bearer ${token}` } }),
      );
      return (await Promise.allSettled(tries)).map(({ value }) => value?.type ?? "blocked");
    },
    [`${origin}/api/v1/pools/tank/volumes`, token],
  );
  const framed = await foreign.frameLocator("iframe").locator("#app").count();
  await foreign.close();
  server.close();
  assert.deepEqual([outcomes[1], framed, status().volumes.length], ["blocked", 0, 3]);
});

test("a read-only token has no buttons, and nothing has gone wrong on the way", async () => {
  await page.goto(tierline("dashboard", "--read-only"));
  await visit("Volumes");
  await page.getByRole("button", { name: "New volume" }).waitFor({ state: "hidden" });
  assert.equal(await page.getByRole("main").getByRole("button").count(), 0);
  assert.deepEqual(faults, []);
});
