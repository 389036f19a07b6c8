// A webhook's receiver, which refuses events until it is told to take them.

import { once } from "node:events";
import { createServer } from "node:http";

export class Receiver {
  accepts = false;
  delivered = [];

  #server = createServer(async (request, response) => {
    let body = "";
    for await (const chunk of request) body += chunk;
    if (this.accepts) this.delivered.push(JSON.parse(body));
    response.writeHead(this.accepts ? 204 : 500).end();
  });

  async listen() {
    await once(this.#server.listen(0, "127.0.0.1").unref(), "listening");
    this.url = `http://127.0.0.1:${this.#server.address().port}/hook`;
    return this;
  }

  /** With one attempt, a refused event is a dead letter at once. */
  subscription(name, topic) {
    return `\n[[subscriptions]]\nname = "${name}"\ntopic = "${topic}"\nwebhook = "${this.url}"\nmax_attempts = 1\nbackoff = "10ms"\n`;
  }
}
