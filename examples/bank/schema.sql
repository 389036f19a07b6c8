CREATE TABLE currencies (
    code VARCHAR(3) PRIMARY KEY,
    name VARCHAR(40) NOT NULL
);

-- Balances are in cents.
CREATE TABLE accounts (
    id BIGINT PRIMARY KEY,
    owner VARCHAR(80) NOT NULL,
    balance BIGINT NOT NULL CHECK (balance >= 0)
);
