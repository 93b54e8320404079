package main

import (
	"encoding/json"
	"io"
	"strings"
	"text/tabwriter"
)

// printJSON writes the one document that --json asks for.
func printJSON(w io.Writer, document any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}

// newTable aligns tab-separated cells when it is flushed.
func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

// oneLine folds a message of several lines, such as joined errors, into one.
func oneLine(message string) string { return strings.Join(strings.Fields(message), " ") }
