package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// heading starts a Markdown table. Rows follow as they are measured.
func heading(title string, columns ...string) {
	fmt.Printf("\n## %s\n\n", title)
	row(columns...)
	fmt.Println("|" + strings.Repeat("---|", len(columns)))
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

// quantile returns 0 for no values.
func quantile[T float64 | time.Duration](values []T, q float64) T {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[min(int(q*float64(len(values))), len(values)-1)]
}

func median[T float64 | time.Duration](values []T) T { return quantile(values, 0.5) }

func ratio(r float64) string         { return fmt.Sprintf("%.2f", r) }
func megabytes(n float64) string     { return fmt.Sprintf("%.0f MB", n/1e6) }
func seconds(d time.Duration) string { return fmt.Sprintf("%.2f s", d.Seconds()) }
func millis(d time.Duration) string  { return fmt.Sprintf("%.1f ms", d.Seconds()*1e3) }
