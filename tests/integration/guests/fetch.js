// An operation that posts to its input through wasi:http, and follows redirects itself.

async function post(url) {
  const response = await fetch(url, { method: "POST", body: "hello", redirect: "manual" });
  const location = response.headers.get("location");
  return location ? post(location) : response.text();
}

export const operation = {
  async commit(step) {
    const output = await post(JSON.parse(step.input)).catch((error) => {
      throw { tag: "permanent", val: String(error) };
    });
    return { output, undo: { tag: "nothing" }, next: { tag: "planned" } };
  },

  rollback() {},
};
