"""Fine-tune the photo model on blurred, noisy codes alone. Sharp ones only score it."""

import torch
from common import show

import torch_admm as ta

torch.manual_seed(0)
blur = ta.Blur(ta.psf.disk(4).float(), boundary="unknown")

scenes = torch.rand(88, 1, 12, 12).round().repeat_interleave(4, 2).repeat_interleave(4, 3)
scenes = torch.stack([x.roll(torch.randint(4, (2,)).tolist(), (1, 2)) for x in scenes])
frames = blur(scenes)
frames += 0.04 * torch.randn_like(frames)
held_out, frames = frames[:8], frames[8:]

model, loss = ta.pretrained("photo"), ta.losses.SelfSupervised()
views = {"blurred": held_out, "pretrained": model(held_out, blur, sigma=0.04)}

optimiser = torch.optim.Adam(model.requires_grad_().parameters(), lr=4e-4)
for b in frames.split(4):
    optimiser.zero_grad()
    loss(model, b, blur, sigma=0.04).backward()
    optimiser.step()

views["fine-tuned"] = model(held_out, blur, sigma=0.04)
scores = show("without_sharp_images", views, scenes[:8, :, 4:-4, 4:-4])
