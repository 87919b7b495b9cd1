// Meetecho's WHEP server, with one endpoint: node whep_server.js JANUS_URL PORT KEY
import Module, { createRequire } from "node:module";

// Its client for Unix sockets is not used here, and would have to be compiled.
const require = createRequire(import.meta.url);
const unused = require.resolve("unix-dgram");
require.cache[unused] = Object.assign(new Module(unused), { loaded: true });
const { JanusWhepServer } = await import("janus-whep-server");

const [address, port, token] = process.argv.slice(2);
const server = new JanusWhepServer({ janus: { address }, rest: { port, basePath: "/whep" } });
server.createEndpoint({ id: "acme~stage", mountpoint: 1, token });
await server.start();
// Janus 1.1.2 takes no viewer's offer for a stream. This makes the server counter with its own.
server.multistream = false;
