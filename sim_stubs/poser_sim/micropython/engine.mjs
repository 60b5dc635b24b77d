// Holds MicroPython interpreters for runner.py. One JSON array a line goes each way, and all
// reading blocks, so that code inside an interpreter can wait for the host's answer.
import fs from "node:fs";
import path from "node:path";
import { pathToFileURL } from "node:url";

const folder = process.argv[2];
const { loadMicroPython } = await import(pathToFileURL(path.join(folder, "micropython.mjs")));

const chunk = Buffer.alloc(1 << 16);
let unread = "";

function receive() {
  let end = unread.indexOf("\n");
  while (end < 0) {
    const count = fs.readSync(0, chunk);
    if (count === 0) process.exit(0);
    const text = chunk.latin1Slice(0, count);
    const found = text.indexOf("\n");
    if (found >= 0) end = unread.length + found;
    unread += text;
  }
  const line = unread.slice(0, end);
  unread = unread.slice(end + 1);
  return JSON.parse(line);
}

let printed = [];

function send(kind, text) {
  const line = Buffer.from(JSON.stringify([kind, text, Buffer.from(printed).toString()]) + "\n");
  printed = [];
  for (let sent = 0; sent < line.length; ) sent += fs.writeSync(1, line, sent);
}

// Time on the processor, so that a busy machine does not stretch a benchmark. It wraps as ticks do.
function cpuMicroseconds() {
  // Asking for the process's time first makes Linux bring the thread's up to date.
  let used = process.cpuUsage();
  if (process.threadCpuUsage) used = process.threadCpuUsage();
  return (used.user + used.system) % 2 ** 30;
}

function write(micropython, files) {
  for (const [name, content] of Object.entries(files)) {
    micropython.FS.mkdirTree(path.posix.dirname("/" + name));
    micropython.FS.writeFile("/" + name, Buffer.from(content, "base64"));
  }
}

const interpreters = new Map();

// The package keeps its interpreter in globals, so each of ours has a set that is swapped in.
const GLOBALS = [
  "Module",
  "proxy_js_existing",
  "proxy_js_map",
  "proxy_js_ref",
  "proxy_js_ref_map",
  "proxy_js_ref_next",
];
let current;

function enter(interpreter) {
  if (interpreter !== current) {
    if (current) current.globals = GLOBALS.map((name) => globalThis[name]);
    interpreter.globals?.forEach((value, index) => (globalThis[GLOBALS[index]] = value));
    current = interpreter;
  }
  return interpreter;
}

// Its finalizers would free objects in whichever interpreter is current. We make few proxies.
globalThis.FinalizationRegistry = class {
  register() {}
};

async function start(id, files) {
  const interpreter = enter({});
  const print = (bytes) => printed.push(bytes[0]);
  const micropython = await loadMicroPython({
    url: path.join(folder, "micropython-ulab.wasm"),
    // A literal's items all pass through this stack. Its size also lifts the heap to addresses that
    // few stray numbers resemble: the collector keeps whatever any word seems to point at.
    pystack: 0x3400000,
    heapsize: 1 << 21,
    linebuffer: false,
    stdin: () => null,
    stdout: print,
    stderr: print,
  });
  write(micropython, files);
  micropython.registerJsModule("_engine", {
    ask(text) {
      send("ask", text);
      return receive()[2];
    },
    cpu_us: cpuMicroseconds,
  });
  Object.assign(interpreter, { micropython, serve: micropython.pyimport("host").serve });
  interpreters.set(id, interpreter);
}

for (;;) {
  const [kind, id, body] = receive();
  try {
    let answer = "";
    if (kind === "start") await start(id, body);
    else if (kind === "write") write(interpreters.get(id).micropython, body);
    else if (kind === "stop") interpreters.delete(id);
    else answer = enter(interpreters.get(id)).serve(body);
    send("done", answer);
  } catch (error) {
    send("abort", String(error?.message ?? error));
  }
}
