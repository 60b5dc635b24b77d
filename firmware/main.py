"""What MicroPython runs after a reset. Imported instead, it leaves the stepping to the caller."""

from poser.board.app import App

app = App()
app.begin()

if __name__ == "__main__":
    while app.step():
        pass
