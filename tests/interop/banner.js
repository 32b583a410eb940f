// Prints the text of the dashboard's banner for the status on standard input, a line for each part.

import { json } from "node:stream/consumers";

import { health } from "../../api/dashboard/health.js";

function text(node) {
  if (Array.isArray(node)) return node.map(text).join("");
  if (!node?.props) return node || "";
  return text(node.props.children) + (node.type === "code" ? "" : "\n");
}

process.stdout.write(text(health(await json(process.stdin), null, true)));
