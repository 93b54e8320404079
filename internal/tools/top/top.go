// Package top is the live terminal view of a daemon.
package top

import (
	"context"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

// Run shows what poll returns, every interval, until the user quits or ctx ends.
// It survives a restart of the daemon, but fails if there is none at the start.
func Run(ctx context.Context, poll func(context.Context) (admin.Status, error), interval time.Duration) error {
	first, err := poll(ctx)
	if err != nil {
		return err
	}
	m := model{
		screen: screen{width: 80, height: 24},
		next: func() tea.Msg {
			time.Sleep(interval)
			status, err := poll(ctx)
			return answer{status, err}
		},
	}
	m.observe(first)
	_, err = tea.NewProgram(m, tea.WithContext(ctx), tea.WithoutSignalHandler()).Run()
	if ctx.Err() != nil {
		return nil
	}
	return err
}

type answer struct {
	status admin.Status
	err    error
}

type model struct {
	screen
	next tea.Cmd
}

func (m model) Init() tea.Cmd { return m.next }

func (m model) Update(message tea.Msg) (tea.Model, tea.Cmd) {
	switch message := message.(type) {
	case answer:
		if m.pollErr = message.err; m.pollErr == nil {
			m.observe(message.status)
		}
		return m, m.next
	case tea.WindowSizeMsg:
		// A terminal that does not know its size says 0.
		if message.Width > 0 && message.Height > 0 {
			m.width, m.height = message.Width, message.Height
		}
	case tea.KeyPressMsg:
		switch message.String() {
		case "q", "esc", "ctrl+c":
			return m, tea.Quit
		case "ctrl+z":
			return m, tea.Suspend
		case "up", "k":
			m.move(-1)
		case "down", "j":
			m.move(1)
		case "pgup":
			m.move(-m.height / 2)
		case "pgdown":
			m.move(m.height / 2)
		}
	}
	return m, nil
}

func (m model) View() tea.View {
	view := tea.NewView(m.render())
	view.AltScreen = true
	return view
}
