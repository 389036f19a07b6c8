CREATE TABLE stock (
    item VARCHAR(40) PRIMARY KEY,
    quantity INTEGER NOT NULL
);

CREATE TABLE orders (
    id BIGINT PRIMARY KEY,
    item VARCHAR(40) NOT NULL,
    quantity INTEGER NOT NULL,
    charge VARCHAR(80) NOT NULL
);
