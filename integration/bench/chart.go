package main

import (
	"fmt"
	"html"
	"strings"
)

// The chart's geometry, in pixels.
const (
	chartWidth = 860
	barsLeft   = 270
	barsTop    = 72
	barHeight  = 14
	groupGap   = 14
	ext4Width  = 380 // the length of a ratio of 1
	longestBar = 1.35
)

var palette = []string{"#0b5cad", "#6aaeea", "#d98a1f", "#8a8f98", "#3d9970", "#a3559d"}

// chart draws each contender's speed as a share of ext4's, a group of bars for each kind of work.
func chart(comparisons []comparison) string {
	var body strings.Builder
	text := func(x, y float64, attributes, content string) {
		fmt.Fprintf(&body, "<text x=\"%.0f\" y=\"%.0f\" %s>%s</text>\n", x, y, attributes, html.EscapeString(content))
	}
	bar := func(x, y, width float64, contender int) {
		fmt.Fprintf(&body, "<rect x=\"%.0f\" y=\"%.0f\" width=\"%.1f\" height=\"%d\" fill=\"%s\"/>\n",
			x, y, width, barHeight-2, palette[contender%len(palette)])
	}
	text(16, 24, `font-size="15" font-weight="bold"`, "Speed as a share of ext4 on the same disk (longer is faster)")

	y := float64(barsTop)
	for n, c := range comparisons {
		contenders := c.entries[1:]
		text(barsLeft-10, y+float64(len(contenders))*barHeight/2+3, `text-anchor="end"`, c.work)
		legend := 16.0
		for i, e := range contenders {
			if n == 0 {
				name := e.contender
				if e.noFsync != "" {
					name += " (ignores fsync)"
				}
				bar(legend, 36, barHeight, i)
				text(legend+barHeight+5, 46, "", name)
				legend += 40 + 6.5*float64(len(name))
			}
			width := min(c.ratio(e), longestBar) * ext4Width
			bar(barsLeft, y, max(width, 1), i)
			text(barsLeft+width+5, y+10, `font-size="11"`, fmt.Sprintf("%.2f×", c.shownRatio(e)))
			y += barHeight
		}
		y += groupGap
	}
	text(barsLeft+ext4Width, barsTop-8, `text-anchor="middle"`, "ext4")
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%.0f" font-family="sans-serif" font-size="12" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
<path d="M%d %dV%.0f" stroke="#8a8f98" stroke-dasharray="3 3"/>
%s</svg>
`, chartWidth, y, barsLeft+ext4Width, barsTop-4, y-groupGap, body.String())
}
