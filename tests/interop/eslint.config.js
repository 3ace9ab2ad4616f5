import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", "**/.venv/", "**/bundle.js"] },
  js.configs.recommended,
  { files: ["src/web/**", "examples/chat/**"], languageOptions: { globals: globals.browser } },
  { files: ["loadtest/k6/**"], languageOptions: { globals: { __ENV: false, __VU: false, console: false } } },
  { files: ["tests/**"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
