// The page: it signs in, follows the user's conversations, and shows them. Users' text is only ever set as text.

import { Gateway, GatewayError } from "../../src/web/gateway.js";
import { Device } from "./device.js";
import { Group } from "./group.js";

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Leaves a list alone unless it has changed, since a click is lost if its button is replaced meanwhile.
 * @param {string} id
 * @param {HTMLElement[]} items
 */
function fill(id, items) {
  const { children } = element(id);
  if (children.length !== items.length || items.some((item, at) => !item.isEqualNode(children[at]))) element(id).replaceChildren(...items);
}

/** @param {unknown} error */
const report = (error) => (element("error").textContent = error instanceof Error ? error.message : String(error));

/**
 * @param {string} tag
 * @param {...(string | Node)} children
 */
function make(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/**
 * @param {string} id
 * @param {(text: string) => Promise<unknown>} action
 */
function onSubmit(id, action) {
  const form = /** @type {HTMLFormElement} */ (element(id));
  form.onsubmit = (event) => {
    event.preventDefault();
    report("");
    action(String(new FormData(form).get("text"))).catch(report);
    form.reset();
  };
}

class Chat {
  /** @type {Map<string, Group>} */
  #groups = new Map();
  /** What ends each subscription.
   * @type {Map<string, () => void>} */
  #subscriptions = new Map();
  #drawing = Promise.resolve();
  #isStale = false;

  /**
   * @param {Device} device
   * @param {string} deviceId
   * @param {string} server
   */
  constructor(device, deviceId, server) {
    this.device = device;
    this.gateway = new Gateway({
      server,
      // With `--dev`, a user's token is their name. A real application gives a function that fetches a JWT.
      authToken: device.user,
      deviceId,
      clientLabel: "chat example",
      epoch: device.saved.epoch,
      onEpoch: () => this.#startOver(),
      onMembership: (id, role) => this.#follow(id, role !== null),
      onState: (state) => this.#enter(state).catch(report),
      onError: (error, id) => this.#recover(error, id),
    });
    const open = () => this.#group(location.hash.slice(1));
    onSubmit("create", async (title) => {
      const id = crypto.randomUUID();
      await this.#group(id).create(title);
      location.hash = id;
    });
    onSubmit("invite", (user) => open().invite(user));
    onSubmit("say", (text) => open().say(text));
    onhashchange = () => this.#redraw();
  }

  /** @param {string} state */
  async #enter(state) {
    if (state === "ready") {
      this.device.saved.epoch = (await this.gateway.session()).epoch;
      this.device.save();
      await this.device.restock(this.gateway);
    }
    element("state").textContent = state;
    this.#redraw();
  }

  /** The server has been restored, so new messages may take numbers that were seen before. MLS decrypts none twice. */
  #startOver() {
    for (const group of Object.values(this.device.saved.groups)) group.nextSeq = 1;
  }

  /** @param {string} id */
  #group(id) {
    const group = this.#groups.get(id) ?? new Group(id, this.device, this.gateway);
    this.#groups.set(id, group);
    return group;
  }

  /**
   * @param {string} id
   * @param {boolean} isMember
   */
  #follow(id, isMember) {
    this.#subscriptions.get(id)?.();
    if (isMember) {
      const group = this.#group(id);
      const handle = async (/** @type {Parameters<Group["receive"]>[0]} */ event) => {
        if (event.seq >= group.saved.nextSeq) await group.receive(event);
        this.#redraw();
      };
      this.#subscriptions.set(id, this.gateway.subscribe(id, handle, { fromSeq: group.saved.nextSeq > 1 ? group.saved.nextSeq : undefined }));
      group.resend().catch(report);
    }
    this.#redraw();
  }

  /**
   * @param {unknown} error
   * @param {string} [id]
   */
  #recover(error, id) {
    if (id && error instanceof GatewayError && error.earliestSeq) {
      this.#group(id).saved.nextSeq = error.earliestSeq;
      this.#follow(id, true);
    } else if (!(error instanceof GatewayError && error.code === "forbidden")) report(error);
  }

  /** Draws once more, however many changes come meanwhile. A drawing that fails is repeated when the client is back. */
  #redraw() {
    if (this.#isStale) return;
    this.#isStale = true;
    this.#drawing = this.#drawing.then(() => {
      this.#isStale = false;
      return this.#draw().catch(console.warn);
    });
  }

  async #draw() {
    const openId = location.hash.slice(1);
    const conversations = await this.gateway.conversations({ order: "pinned" });
    const open = conversations.find(({ conv_id }) => conv_id === openId);
    conversations.forEach(({ conv_id, display_name }) => (this.#group(conv_id).saved.title = display_name));
    const saved = this.#groups.has(openId) || Object.hasOwn(this.device.saved.groups, openId) ? this.#group(openId).saved : undefined;
    if (saved && open?.unread_count) Object.assign(open, await this.gateway.markRead(openId, saved.nextSeq - 1));
    const members = open ? await this.gateway.members(openId) : [];

    const entries = conversations.map(({ conv_id, display_name, unread_count }) => {
      const button = Object.assign(make("button", display_name), { value: conv_id, ariaCurrent: String(conv_id === openId), onclick: () => (location.hash = conv_id) });
      if (unread_count > 0) button.dataset.unread = String(unread_count);
      return make("li", button);
    });
    const chips = members.map(({ user_id, role }) => {
      const onclick = () => this.#group(openId).remove(user_id).catch(report);
      return make("li", Object.assign(make("button", user_id), { value: openId, title: "Remove", disabled: role === "owner" || open?.role === "member", onclick }));
    });
    fill("conversations", entries);
    fill("members", chips);
    element("messages").replaceChildren(...(saved?.history ?? []).map(({ from, text }) => make("li", make("b", from), ` ${text}`)));
    element("messages").lastElementChild?.scrollIntoView();
    element("title").textContent = saved?.title ?? "";
    const isShown = { open: saved, say: open, removed: !open, invite: open && open.role !== "member" };
    Object.entries(isShown).forEach(([id, shown]) => (element(id).hidden = !shown));
  }
}

const { user, device: deviceId, server } = Object.fromEntries(new URLSearchParams(location.search));
const isSignedIn = user && deviceId && server;
element(isSignedIn ? "chat" : "sign-in").hidden = false;
if (isSignedIn) {
  element("user").textContent = `${user} on ${deviceId}`;
  // Two tabs of one device would each move its keys on, so the first holds a lock until it closes.
  navigator.locks.request(JSON.stringify([user, deviceId]), () => new Promise(() => new Chat(new Device(user, deviceId), deviceId, server)));
}
