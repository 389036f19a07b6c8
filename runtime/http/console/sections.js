// The console's sections, in the order of the menu.

import { auditPage } from "./pages/audit.js";
import { configPage } from "./pages/config.js";
import { deadLetterPage } from "./pages/dead-letter.js";
import { eventsPage } from "./pages/events.js";
import { overviewPage } from "./pages/overview.js";
import { pluginsPage } from "./pages/plugins.js";
import { sagaPage } from "./pages/saga.js";
import { sagasPage } from "./pages/sagas.js";
import { shardsPage } from "./pages/shards.js";
import { sqlPage } from "./pages/sql.js";
import { tablesPage } from "./pages/tables.js";
import { transactionPage } from "./pages/transaction.js";
import { transactionsPage } from "./pages/transactions.js";

/**
 * @typedef {(signal: AbortSignal, id: string) => import("./dom.js").Child} Page The signal fires when it is left.
 * @typedef {{path: string, title: string, icon: import("./widgets/icon.js").IconName, key: string, page: Page,
 *   detail?: Page}} Section
 */

/** @type {Section[]} */
export const SECTIONS = [
  { path: "", title: "Overview", icon: "pulse", key: "o", page: overviewPage },
  {
    path: "transactions",
    title: "Transactions",
    icon: "swap",
    key: "t",
    page: transactionsPage,
    detail: transactionPage,
  },
  { path: "sagas", title: "Sagas", icon: "steps", key: "s", page: sagasPage, detail: sagaPage },
  { path: "events", title: "Events", icon: "letter", key: "e", page: eventsPage, detail: deadLetterPage },
  { path: "shards", title: "Shards", icon: "database", key: "h", page: shardsPage },
  { path: "tables", title: "Tables", icon: "grid", key: "b", page: tablesPage },
  { path: "plugins", title: "Plugins", icon: "plug", key: "p", page: pluginsPage },
  { path: "sql", title: "SQL", icon: "prompt", key: "q", page: sqlPage },
  { path: "audit", title: "Audit", icon: "list", key: "a", page: auditPage },
  { path: "config", title: "Config", icon: "sliders", key: "c", page: configPage },
];
