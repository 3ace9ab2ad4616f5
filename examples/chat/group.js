// One MLS group, on one of the gateway's conversations.
//
// The gateway gives everyone the same order, so the first commit of each epoch wins. A commit and its Welcome share
// an envelope, which tells a new member just where their part of the log begins.

import * as mls from "ts-mls";
import { ownerOf, suite } from "./device.js";

/** @import { ConversationEvent, Gateway } from "../../src/web/gateway.js" */
/** @import { Device } from "./device.js" */

/**
 * @typedef {object} SavedGroup
 * @property {string} title
 * @property {{ from: string, text: string }[]} history MLS decrypts a message only once, so the text is kept.
 * @property {number} nextSeq
 * @property {bigint} epoch The epoch that the log has reached.
 * @property {Uint8Array} [state] Absent until a Welcome has come.
 * @property {Record<string, { envelope: Uint8Array, text?: string, state?: Uint8Array }>} outbox What this device has sent,
 *   by `msg_id`, and what to do when it comes back: a sender cannot decrypt their own message.
 */

/** @type {mls.ClientConfig} */
const clientConfig = {
  // This believes every credential. A real application checks that the key is that user's.
  authService: mls.defaultAuthenticationService,
  keyPackageEqualityConfig: mls.defaultKeyPackageEqualityConfig,
  keyRetentionConfig: mls.defaultKeyRetentionConfig,
  lifetimeConfig: mls.defaultLifetimeConfig,
  paddingConfig: mls.defaultPaddingConfig,
};

export class Group {
  #id;
  #device;
  #gateway;
  /** @type {Promise<unknown>} */
  #last = Promise.resolve();
  /** For each commit that is on its way, what is told whether it won.
   * @type {Map<string, (hasWon: boolean) => void>} */
  #commits = new Map();

  /**
   * @param {string} id
   * @param {Device} device
   * @param {Gateway} gateway
   */
  constructor(id, device, gateway) {
    this.#id = id;
    this.#device = device;
    this.#gateway = gateway;
    /** @type {SavedGroup} */
    this.saved = device.saved.groups[id] ??= { title: "", history: [], nextSeq: 1, epoch: 0n, outbox: {} };
  }

  /** @param {string} title */
  async create(title) {
    const { publicPackage, privatePackage } = await this.#device.generateKeys();
    this.#save(await mls.createGroup(new TextEncoder().encode(this.#id), publicPackage, privatePackage, [], suite));
    await this.#gateway.create(this.#id);
    await this.#gateway.setTitle(this.#id, title);
    await this.#update(this.#device.user);
  }

  /** Adds each of a user's devices that is not in the group yet.
   * @param {string} user */
  async invite(user) {
    await this.#gateway.invite(this.#id, [user]);
    if (!(await this.#update(user))) throw new Error(`${user} has no new device. Invite them again when they have signed in.`);
  }

  /** @param {string} user */
  async remove(user) {
    await this.#gateway.remove(this.#id, [user]);
    await this.#update();
  }

  /** @param {string} text */
  async say(text) {
    await this.#update();
    const msgId = await this.#inTurn(async () => {
      const { newState, privateMessage } = await mls.createApplicationMessage(this.#state(), new TextEncoder().encode(text), suite);
      return this.#queue(newState, { envelope: encode({ wireformat: "mls_private_message", privateMessage }), text });
    });
    await this.#send(msgId);
  }

  /** Sends what a reload interrupted. The gateway knows a repeat by its `msg_id`. */
  resend() {
    return Promise.all(Object.keys(this.saved.outbox).map((msgId) => this.#send(msgId)));
  }

  /** @param {ConversationEvent} event */
  receive(event) {
    return this.#inTurn(async () => {
      // What was sent before this device joined, or is not MLS at all, cannot be read.
      await this.#read(event).catch(() => {});
      delete this.saved.outbox[event.msg_id];
      this.saved.nextSeq = event.seq + 1;
      this.#device.save();
    });
  }

  /** @param {ConversationEvent} event */
  async #read({ bytes, msg_id, sender_user_id: from = "" }) {
    const [message, length] = mls.decodeMlsMessage(bytes, 0) ?? [];
    if (message?.wireformat !== "mls_private_message") return;
    const { contentType, epoch } = message.privateMessage;
    const own = this.saved.outbox[msg_id];
    if (contentType === "commit") {
      this.#commits.get(msg_id)?.(epoch >= this.saved.epoch);
      this.#commits.delete(msg_id);
      if (epoch < this.saved.epoch) return;
      this.saved.epoch = epoch + 1n;
    }
    if (own) {
      this.saved.state = own.state ?? this.saved.state;
      if (own.text) this.saved.history.push({ from, text: own.text });
    } else if (this.saved.state) {
      const result = await mls.processPrivateMessage(this.#state(), message.privateMessage, mls.emptyPskIndex, suite);
      this.saved.state = result.newState.groupActiveState.kind === "active" ? mls.encodeGroupState(result.newState) : undefined;
      if (result.kind === "applicationMessage") this.saved.history.push({ from, text: new TextDecoder().decode(result.message) });
    } else {
      const [next] = mls.decodeMlsMessage(bytes, length ?? 0) ?? [];
      const joined = next?.wireformat === "mls_welcome" && (await this.#device.join(next.welcome));
      if (joined) this.saved.state = mls.encodeGroupState(joined);
    }
  }

  /** Removes the devices of whoever has left the conversation, and adds those of `user`. Says whether anything changed.
   * @param {string} [user] */
  async #update(user) {
    const packages = user ? await this.#gateway.fetchKeyPackages(user, { perDevice: true }) : [];
    for (;;) {
      const msgId = await this.#inTurn(() => this.#commit(packages));
      if (!msgId) return false;
      const hasWon = new Promise((resolve) => this.#commits.set(msgId, resolve));
      await this.#send(msgId);
      if (await hasWon) return true;
    }
  }

  /** @param {Uint8Array[]} packages */
  async #commit(packages) {
    const state = this.#state();
    // The list is newer than the state, so whoever has just been added is in it.
    const members = new Set((await this.#gateway.members(this.#id)).map((member) => member.user_id));
    const leaves = state.ratchetTree.flatMap((node, index) => (node?.nodeType === "leaf" ? [{ ...ownerOf(node.leaf), removed: index / 2 }] : []));
    /** @type {mls.Proposal[]} */
    const extraProposals = leaves.filter((leaf) => !members.has(leaf.user)).map(({ removed }) => ({ proposalType: "remove", remove: { removed } }));
    for (const [message] of packages.map((bytes) => mls.decodeMlsMessage(bytes, 0) ?? [])) {
      if (message?.wireformat !== "mls_key_package") continue;
      const { name } = ownerOf(message.keyPackage.leafNode);
      if (!leaves.some((leaf) => leaf.name === name)) extraProposals.push({ proposalType: "add", add: { keyPackage: message.keyPackage } });
    }
    if (extraProposals.length === 0) return;
    const { commit, welcome, newState } = await mls.createCommit({ state, cipherSuite: suite }, { extraProposals, ratchetTreeExtension: true });
    const envelope = Uint8Array.of(...encode(commit), ...(welcome ? encode({ wireformat: "mls_welcome", welcome }) : []));
    return this.#queue(state, { envelope, state: mls.encodeGroupState(newState) });
  }

  /**
   * @param {mls.ClientState} state
   * @param {SavedGroup["outbox"][string]} outgoing
   */
  #queue(state, outgoing) {
    const msgId = crypto.randomUUID();
    this.saved.outbox[msgId] = outgoing;
    this.#save(state);
    return msgId;
  }

  /** @param {string} msgId */
  #send(msgId) {
    return this.#gateway.send(this.#id, this.saved.outbox[msgId].envelope, msgId);
  }

  /** @returns {mls.ClientState} */
  #state() {
    const [state] = (this.saved.state && mls.decodeGroupState(this.saved.state, 0)) ?? [];
    if (!state) throw new Error("This device has no keys for the group yet. Ask its owner to invite you again.");
    return { ...state, clientConfig };
  }

  /** @param {mls.ClientState} state */
  #save(state) {
    this.saved.state = mls.encodeGroupState(state);
    this.#device.save();
  }

  /** Runs `step` after all earlier ones, since each makes the next state from the last.
   * @template T
   * @param {() => Promise<T>} step */
  #inTurn(step) {
    const result = this.#last.then(step, step);
    this.#last = result;
    return result;
  }
}

/** @param {mls.MlsMessageContent} message */
function encode(message) {
  return mls.encodeMlsMessage({ version: "mls10", ...message });
}
