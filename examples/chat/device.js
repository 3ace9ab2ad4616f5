// What one device keeps: its private KeyPackages, and each group's keys and history.

import * as mls from "ts-mls";

/** @import { Gateway } from "../../src/web/gateway.js" */
/** @import { SavedGroup } from "./group.js" */
/** @typedef {{ publicPackage: mls.KeyPackage, privatePackage: mls.PrivateKeyPackage }} KeyPair */

const KEY_PACKAGES_IN_STOCK = 5;

export const suite = await mls.getCiphersuiteImpl(mls.getCiphersuiteFromName("MLS_128_DHKEMX25519_AES128GCM_SHA256_Ed25519"));

export class Device {
  /**
   * @param {string} user
   * @param {string} id
   */
  constructor(user, id) {
    this.user = user;
    /** It is also the identity in the device's MLS credential. */
    this.name = JSON.stringify([user, id]);
    /** @type {{ keys: KeyPair[], groups: Record<string, SavedGroup>, epoch?: string }} */
    this.saved = JSON.parse(localStorage.getItem(this.name) ?? '{"keys":[],"groups":{}}', (_, value) =>
      value?.$bytes ? Uint8Array.from(value.$bytes) : value?.$bigint ? BigInt(value.$bigint) : value,
    );
    // Anyone can name a conversation `constructor`.
    Object.setPrototypeOf(this.saved.groups, null);
  }

  save() {
    const text = JSON.stringify(this.saved, (_, value) =>
      value instanceof Uint8Array ? { $bytes: [...value] } : typeof value === "bigint" ? { $bigint: String(value) } : value,
    );
    localStorage.setItem(this.name, text);
  }

  /** @returns {Promise<KeyPair>} */
  generateKeys() {
    const identity = new TextEncoder().encode(this.name);
    return mls.generateKeyPackage({ credentialType: "basic", identity }, mls.defaultCapabilities(), mls.defaultLifetime, [], suite);
  }

  /** Publishes the KeyPackages with which others add this device to a group.
   * @param {Gateway} gateway */
  async restock(gateway) {
    const wanted = KEY_PACKAGES_IN_STOCK - (await gateway.countKeyPackages());
    if (wanted <= 0) return;
    const pairs = await Promise.all(Array.from({ length: wanted + 1 }, () => this.generateKeys()));
    this.saved.keys.push(...pairs);
    this.save();
    const [lastResort, ...packages] = pairs.map((pair) => mls.encodeMlsMessage({ version: "mls10", wireformat: "mls_key_package", keyPackage: pair.publicPackage }));
    await gateway.publishKeyPackages(packages, { lastResort });
  }

  /** The group that a Welcome leads to, if it is addressed to this device.
   * @param {mls.Welcome} welcome */
  async join(welcome) {
    for (const { publicPackage, privatePackage } of this.saved.keys) {
      const state = await mls.joinGroup(welcome, publicPackage, privatePackage, mls.emptyPskIndex, suite).catch(() => undefined);
      if (state) return state;
    }
  }
}

/** The user and the device that a leaf of a group belongs to.
 * @param {mls.LeafNode} leaf
 * @returns {{ user: string, name: string }} */
export function ownerOf({ credential }) {
  const name = credential.credentialType === "basic" ? new TextDecoder().decode(credential.identity) : "[]";
  return { user: JSON.parse(name)[0], name };
}
