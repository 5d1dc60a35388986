// Builds all that a script can reach. `host` takes a function's name and its argument as JSON.
(host, setting) => {
    const { parse, stringify } = JSON;
    const call = (name, argument = null) => {
        const { value, error } = parse(host(name, stringify(argument)));
        if (error !== undefined) throw new Error(error);
        return value;
    };
    const object = (given) =>
        typeof given === "string" ? { id: given } : { id: given?.axoid, from: given?.publisher };
    const text = (value) =>
        typeof value === "object" && !(value instanceof Error) ? stringify(value) : String(value);
    const log = (...values) => void call("log", values.map(text).join(" "));
    const decide = (decision, given, more) =>
        call("decide", { ...more, decision, id: typeof given === "string" ? given : (given?.request ?? given?.id) });

    globalThis.console = { log, info: log, warn: log, error: log };
    globalThis.axep = Object.freeze({
        ...parse(setting),
        *selection() {
            for (let page; (page = call("selection", page === undefined)); ) yield* page;
        },
        search: (query, options) => call("search", { ...options, query }),
        files: () => call("files"),
        publish: (draft) => call("publish", draft),
        download: (given) => call("download", object(given)),
        load: (given) => call("load", object(given)),
        transfers: () => call("transfers"),
        requests: () => call("requests"),
        deliveries: () => call("deliveries"),
        approve: (request, terms) => decide("approve", request, terms),
        decline: (request, reason = "") => decide("decline", request, { reason }),
    });
};
