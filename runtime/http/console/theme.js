// Light or dark. The system decides until the user chooses otherwise.

const KEY = "shardwright-theme";
const root = document.documentElement;

/** A browser that blocks storage throws at every use. */
function storage() {
  try {
    return localStorage;
  } catch {
    return null;
  }
}

export function applyTheme() {
  root.dataset.theme = storage()?.getItem(KEY) ?? "system";
}

export function toggleTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const shown = root.dataset.theme === "system" ? system : root.dataset.theme;
  const other = shown === "dark" ? "light" : "dark";
  // Choosing what the system has anyway is the way back to following it.
  root.dataset.theme = other === system ? "system" : other;
  storage()?.setItem(KEY, root.dataset.theme);
}
