// Run from the repository's root: integration/node_modules/.bin/eslint -c integration/eslint.config.mjs .
import js from "@eslint/js";
import globals from "globals";

const browserScripts = ["src/admin/page/*.js", "integration/support/clients/browser_page.mjs"];

export default [
  { ignores: ["**/target/", "**/.venv/"] },
  js.configs.recommended,
  { rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" } },
  { files: browserScripts, languageOptions: { globals: globals.browser } },
  { files: ["**/*.mjs"], ignores: browserScripts, languageOptions: { globals: globals.node } },
];
