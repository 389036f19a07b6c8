// CommonJS, because the packages are in the cache and only `require` follows NODE_PATH there.
const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  {
    languageOptions: { globals: globals["shared-node-browser"] },
    rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" },
  },
  {
    files: ["tests/**", "**/*.test.js"],
    languageOptions: { globals: globals.nodeBuiltin },
  },
  {
    // The console's tests have functions that run in the page.
    files: ["runtime/http/console/**", "tests/console/**"],
    languageOptions: { globals: globals.browser },
  },
];
