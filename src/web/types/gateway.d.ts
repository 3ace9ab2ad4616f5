export type State = "connecting" | "ready" | "closed";
export type Role = "owner" | "admin" | "member";
export type Payload = string | Uint8Array;
export type Presence = {
    user_id: string;
    status: "online" | "offline";
    expires_at: number;
    last_seen_bucket: string;
};
export type Session = {
    user_id: string;
    session_token: string;
    resume_token: string;
    expires_at: number;
    epoch: string;
};
export type Frame = {
    t: string;
    id?: string | number;
    body?: any;
};
export type ConversationEvent = {
    conv_id: string;
    seq: number;
    msg_id: string;
    env: string;
    /**
     * `env`, decoded from base64. Reading it throws if `env` is other text.
     */
    bytes: Uint8Array;
    /**
     * Absent from messages that the first release stored.
     */
    sender_user_id?: string;
    sender_device_id: string;
};
export type Conversation = {
    conv_id: string;
    role: Role;
    display_name: string;
    title: string;
    created_at_ms: number;
    home_gateway: string;
    member_count: number;
    members?: string[];
    earliest_seq: number;
    latest_seq: number;
    latest_ts_ms: number | null;
    last_read_seq: number | null;
    unread_count: number;
    label: string;
    pinned: boolean;
    pinned_at_ms: number;
    muted: boolean;
    archived: boolean;
};
export type SessionInfo = {
    session_id: string;
    device_id: string;
    is_current: boolean;
    client_label: string;
    created_at_ms: number;
    last_seen_at_ms: number;
    expires_at_ms: number;
};
export type Options = {
    /**
     * Asked for whenever a session cannot be resumed.
     */
    authToken: string | (() => string | Promise<string>);
    deviceId: string;
    /**
     * Names this client in the list of sessions.
     */
    clientLabel?: string;
    /**
     * By default, the server that this module came from.
     */
    server?: string | URL;
    /**
     * By default, the global one.
     */
    WebSocket?: typeof WebSocket;
    /**
     * The session's epoch when the application last ran.
     */
    epoch?: string;
    /**
     * The server has been restored from a backup. Its newest messages may be gone,
     * and their `seq` used again. Each subscription goes back to the device's cursor, so some events may come twice.
     */
    onEpoch?: (epoch: string) => void;
    onState?: (state: State) => void;
    /**
     * Told of each conversation that the user is in, and
     * then of each change, even one that came while the client was disconnected. `null` means that they are out.
     */
    onMembership?: (convId: string, role: Role | null) => void;
    /**
     * If this is given, the client closes when the server ends its session while it is
     * connected. Otherwise it starts another with `authToken`.
     */
    onSignedOut?: () => void;
    onPresence?: (update: Presence) => void;
    /**
     * Told why a subscription ended, or the client, and of
     * each message that is skipped because the server has lost it.
     */
    onError?: (error: unknown, convId?: string) => void;
};
export type Subscription = {
    handler: (event: ConversationEvent) => unknown;
    hasStarted: boolean;
    /**
     * It was given no start, and has had no event yet.
     */
    skipsDeleted: boolean;
    nextSeq?: number;
};
export type Outgoing = {
    frame: Frame;
    resolve(seq: number): void;
    reject(error: unknown): void;
};
/** An error from the gateway. */
export declare class GatewayError extends Error {
    code: string;
    /** `exists`, when a conversation's id is taken. */
    reason: string | undefined;
    retryAfterSecs: number | undefined;
    /** With `replay_window_exceeded`: where a subscription can still start. */
    earliestSeq: number | undefined;
    latestSeq: number | undefined;
    /** With `internal_error`: the message that cannot be read, and the next that perhaps can. */
    seq: number | undefined;
    nextSeq: number | undefined;
    /** @param {{ code: string, message: string, reason?: string, retry_after_secs?: number, earliest_seq?: number, latest_seq?: number, seq?: number, next_seq?: number }} body */
    constructor(body: {
        code: string;
        message: string;
        reason?: string;
        retry_after_secs?: number;
        earliest_seq?: number;
        latest_seq?: number;
        seq?: number;
        next_seq?: number;
    });
}
export declare class Gateway {
    #private;
    /** @param {Options} options */
    constructor(options: Options);
    /**
     * Calls `handler` for each event, waiting for it each time, and then moves the device's cursor.
     * If it throws, the subscription ends, and that event is the first that the next one gets.
     * @param {string} convId
     * @param {Subscription["handler"]} handler
     * @param {{ fromSeq?: number }} [options] By default it starts where the last one ended, or at the device's cursor.
     *   If the messages there have been deleted, `onError` is told, and it starts at the oldest that is kept.
     * @returns {() => void} Stops the calls.
     */
    subscribe(convId: string, handler: Subscription["handler"], { fromSeq }?: {
        fromSeq?: number;
    }): () => void;
    /**
     * Sends an envelope, exactly once however often the connection drops.
     * @param {string} convId
     * @param {Payload} payload
     * @param {string} [msgId]
     * @returns {Promise<number>} Its `seq`, once it is on the server's disk.
     */
    send(convId: string, payload: Payload, msgId?: string): Promise<number>;
    /**
     * Calls one of the gateway's HTTP routes in this session: a POST if there is a body.
     * @param {string} path
     * @param {object} [body]
     * @returns {Promise<any>}
     */
    request(path: string, body?: object): Promise<any>;
    /** Every page of the user's conversations.
     * @param {{ includeArchived?: boolean, order?: "id" | "pinned" }} [options]
     * @returns {Promise<Conversation[]>} */
    conversations({ includeArchived, order }?: {
        includeArchived?: boolean;
        order?: "id" | "pinned";
    }): Promise<Conversation[]>;
    /** @type {(convId: string, members?: string[]) => Promise<void>} */
    create: (convId: string, members?: string[]) => Promise<void>;
    /** Makes a conversation with one other user, and gives its id.
     * @type {(peerUserId: string, convId?: string) => Promise<string>} */
    createDirect: (peerUserId: string, convId?: string) => Promise<string>;
    /** @type {(convId: string) => Promise<void>} */
    leave: (convId: string) => Promise<void>;
    /** @type {(convId: string) => Promise<void>} */
    delete: (convId: string) => Promise<void>;
    invite: (convId: string, members: string[]) => Promise<void>;
    remove: (convId: string, members: string[]) => Promise<void>;
    promote: (convId: string, members: string[]) => Promise<void>;
    demote: (convId: string, members: string[]) => Promise<void>;
    ban: (convId: string, members: string[]) => Promise<void>;
    unban: (convId: string, members: string[]) => Promise<void>;
    mute: (convId: string, members: string[]) => Promise<void>;
    unmute: (convId: string, members: string[]) => Promise<void>;
    /** @type {(convId: string) => Promise<{ user_id: string, role: Role }[]>} */
    members: (convId: string) => Promise<{
        user_id: string;
        role: Role;
    }[]>;
    /** @type {(convId: string) => Promise<{ user_id: string, banned_by_user_id: string, banned_at_ms: number }[]>} */
    bans: (convId: string) => Promise<{
        user_id: string;
        banned_by_user_id: string;
        banned_at_ms: number;
    }[]>;
    /** @type {(convId: string) => Promise<{ user_id: string, muted_by_user_id: string, muted_at_ms: number }[]>} */
    mutes: (convId: string) => Promise<{
        user_id: string;
        muted_by_user_id: string;
        muted_at_ms: number;
    }[]>;
    /** @type {(convId: string, toSeq?: number) => Promise<{ last_read_seq: number, unread_count: number }>} */
    markRead: (convId: string, toSeq?: number) => Promise<{
        last_read_seq: number;
        unread_count: number;
    }>;
    /** @type {(options?: { includeArchived?: boolean, includeMuted?: boolean }) => Promise<string[]>} */
    markAllRead: (options?: {
        includeArchived?: boolean;
        includeMuted?: boolean;
    }) => Promise<string[]>;
    /** All members see the title. The four below are the user's own. Each gives what was stored.
     * @type {(convId: string, title: string) => Promise<string>} */
    setTitle: (convId: string, title: string) => Promise<string>;
    /** @type {(convId: string, label: string) => Promise<string>} */
    setLabel: (convId: string, label: string) => Promise<string>;
    /** @type {(convId: string, pinned: boolean) => Promise<boolean>} */
    setPinned: (convId: string, pinned: boolean) => Promise<boolean>;
    /** @type {(convId: string, muted: boolean) => Promise<boolean>} */
    setMuted: (convId: string, muted: boolean) => Promise<boolean>;
    /** @type {(convId: string, archived: boolean) => Promise<boolean>} */
    setArchived: (convId: string, archived: boolean) => Promise<boolean>;
    /** @type {(packages: Payload[], options?: { lastResort?: Payload }) => Promise<void>} */
    publishKeyPackages: (packages: Payload[], options?: {
        lastResort?: Payload;
    }) => Promise<void>;
    /** @type {(userId: string, options?: { count?: number, perDevice?: boolean }) => Promise<Uint8Array[]>} */
    fetchKeyPackages: (userId: string, options?: {
        count?: number;
        perDevice?: boolean;
    }) => Promise<Uint8Array[]>;
    /** @type {() => Promise<number>} */
    countKeyPackages: () => Promise<number>;
    /** @type {() => Promise<SessionInfo[]>} */
    sessions: () => Promise<SessionInfo[]>;
    /** Ends another session, or a device's others, and gives their ids.
     * @type {(which: { sessionId: string, deviceId?: undefined } | { deviceId: string, sessionId?: undefined }) => Promise<string[]>} */
    revoke: (which: {
        sessionId: string;
        deviceId?: undefined;
    } | {
        deviceId: string;
        sessionId?: undefined;
    }) => Promise<string[]>;
    /** Ends the user's other sessions, and says how many there were.
     * @type {() => Promise<number>} */
    logoutOthers: () => Promise<number>;
    /** Closes the client and ends its session, or all of the user's.
     * @param {{ everywhere?: boolean }} [options] */
    logout({ everywhere }?: {
        everywhere?: boolean;
    }): Promise<void>;
    /** @returns {Promise<Session>} The session, once the client is connected. */
    session(): Promise<Session>;
    /** @param {unknown} [reason] What everything unfinished is rejected with. */
    close(reason?: unknown): void;
}
