import { byId, element } from "./dom.js";

const MAX_ROWS = 6;

let stream;

/** Wires the live feed's card to the client. */
export function offerFeed(client) {
  byId("feed-toggle").addEventListener("click", () => (stream ? stop() : start(client)));
}

/** A stream stays in the tenant and the branch that it started in, so a switch needs another stream. */
export function moveFeed(client) {
  if (stream) start(client);
}

function start(client) {
  stream?.close();
  byId("feed-rows").replaceChildren();
  show("Connecting", "waiting");
  stream = client.keepConnected("/api/feed", {
    connect(address) {
      const source = new EventSource(address);
      source.onopen = () => {
        show("Live", "passed");
        add("passed", "Connected");
        source.onerror = () => add("refused", "The stream ended");
      };
      source.onmessage = ({ data }) => addSale(JSON.parse(data));
      return source;
    },
    onWait: () => show("Ended, reconnecting", "refused"),
    // The page announces a sign-out itself.
    onStop: ({ code }) => (code.startsWith("identity_") ? stop() : stop(`Stopped: ${code}`, "refused")),
    // Longer than the default, so that the end stays on the screen long enough to be seen.
    firstDelayMs: 3000,
  });
  byId("feed-toggle").textContent = "Stop the feed";
}

function stop(text = "Off", tone = "waiting") {
  stream.close();
  stream = undefined;
  // The next person to sign in must not see this one's sales.
  byId("feed-rows").replaceChildren();
  byId("feed-toggle").textContent = "Start the feed";
  show(text, tone);
}

function show(text, tone) {
  Object.assign(byId("feed-state"), { textContent: text, className: tone });
}

function addSale({ invoice, total, branchId }) {
  add("", `Invoice ${invoice} for ${total} SAR`, element("code", {}, `branch ${branchId}`));
}

function add(className, text, ...more) {
  const rows = byId("feed-rows");
  const time = element("time", {}, new Date().toLocaleTimeString("en-GB"));
  rows.prepend(element("li", { className }, time, element("span", {}, text), ...more));
  rows.children[MAX_ROWS]?.remove();
}
