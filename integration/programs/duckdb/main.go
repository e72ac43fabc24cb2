// Command duckdb runs each line of stdin on a DuckDB database, and prints the
// first value of its result and "done". It is a module of its own, so that Graft
// needs no cgo.
package main

import (
	"bufio"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"

	_ "github.com/duckdb/duckdb-go/v2"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: duckdb FILE")
	}
	db, err := sql.Open("duckdb", os.Args[1]+"?autoinstall_known_extensions=false")
	if err != nil {
		log.Fatal(err)
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var value string
		if err := db.QueryRow(lines.Text()).Scan(&value); err != nil && !errors.Is(err, sql.ErrNoRows) {
			log.Fatal(err)
		}
		fmt.Println(value, "done")
	}
	if err := db.Close(); err != nil {
		log.Fatal(err)
	}
}
