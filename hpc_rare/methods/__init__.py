"""One module a method. Each hands out tasks, takes them back, and answers a goal from them."""
