import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", "api/dashboard/vendor/"] },
  js.configs.recommended,
  {
    files: ["api/dashboard/**"],
    languageOptions: { globals: { ...globals.browser, uPlot: "readonly" } },
    // Text from users and hosts must stay text.
    rules: { "no-restricted-syntax": ["error", "Identifier[name=/innerHTML|outerHTML|insertAdjacentHTML/i]"] },
  },
  { files: ["tests/**"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
