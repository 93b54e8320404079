package trace

import (
	"bytes"
	"fmt"
	"time"
)

// A webLogParser reads the Common Log Format, and formats that extend it:
//
//	host - - [01/Jul/1995:00:03:28 -0600] "GET /index.html HTTP/1.0" 200 2877
//
// A GET that sent a body reads that many bytes from the start of its object.
type webLogParser struct {
	ledger *ledger
	row    []field
	object []byte
	// These cache the last date and zone, and the time at which that day began.
	day      []byte
	midnight time.Duration
}

func (p *webLogParser) parse(line []byte, r *Request) (bool, error) {
	who, rest, _ := bytes.Cut(line, []byte(" ["))
	stamp, rest, _ := bytes.Cut(rest, []byte(`] "`))
	request, status, size, ok := cutResponse(rest)
	if !ok {
		return false, fmt.Errorf("%s is not in the Common Log Format", quote(line))
	}
	if r.Time, ok = p.time(stamp); !ok {
		return false, fmt.Errorf("the time %s is not like 31/Dec/2024:23:59:59 +0000", quote(stamp))
	}
	if size.is("-") {
		return false, nil
	}
	length, err := size.integer("size")
	if err != nil {
		return false, err
	}
	method, target, _ := bytes.Cut(request, []byte(" "))
	if length == 0 || status != '2' || !bytes.EqualFold(method, []byte("GET")) {
		return false, nil
	}
	if length > MaxObjectBytes {
		return false, fmt.Errorf("an object of %d bytes is %w of %d GiB", length, errOverLimit, MaxObjectBytes>>30)
	}
	target, _, _ = bytes.Cut(bytes.TrimLeft(target, " "), []byte(" "))
	p.row = splitBlanks(p.row, who)
	var client []byte
	if len(p.row) > 0 {
		client = p.row[0].text
	}
	if len(p.row) == 4 && !p.row[1].is("-") { // Apache's vhost_combined puts the site first.
		p.object = append(append(p.object[:0], client...), target...)
		client, target = p.row[1].text, p.object
	}
	r.Length = int64(length)
	r.Object = uint64(p.ledger.objects.number(target))
	r.Client = p.ledger.clients.number(client)
	return true, nil
}

// cutResponse finds where the request ends and returns the status's first digit.
// Old servers did not escape quotes, so only a quote before a status counts.
func cutResponse(text []byte) (request []byte, status byte, size field, ok bool) {
	for end := 0; ; end++ {
		next := bytes.IndexByte(text[end:], '"')
		if next < 0 {
			return nil, 0, size, false
		}
		end += next
		if t := text[end+1:]; len(t) > 5 && t[0] == ' ' && isDigit(t[1]) && isDigit(t[2]) && isDigit(t[3]) && t[4] == ' ' {
			digits, _, _ := bytes.Cut(t[5:], []byte(" "))
			size.set(digits)
			return text[:end], t[1], size, true
		}
	}
}

func (p *webLogParser) time(stamp []byte) (time.Duration, bool) {
	const date, clock = len("02/Jan/2006"), len(":15:04:05")
	if len(stamp) < date+clock {
		return 0, false
	}
	if zone := stamp[date+clock:]; p.day == nil || !bytes.Equal(p.day[:date], stamp[:date]) || !bytes.Equal(p.day[date:], zone) {
		day := append(bytes.Clone(stamp[:date]), zone...)
		midnight, err := time.Parse("02/Jan/2006 -0700", string(day))
		if err != nil {
			return 0, false
		}
		p.day, p.midnight = day, time.Duration(midnight.Unix())*time.Second
	}
	var seconds time.Duration
	for t := stamp[date : date+clock]; len(t) > 0; t = t[3:] {
		if t[0] != ':' || !isDigit(t[1]) || !isDigit(t[2]) {
			return 0, false
		}
		seconds = seconds*60 + time.Duration(t[1]-'0')*10 + time.Duration(t[2]-'0')
	}
	return p.midnight + seconds*time.Second, true
}
