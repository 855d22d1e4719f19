"""Estimating the PSF from the blurred image alone.

An image of over 0.8 megapixels is represented by four windows, the one with the best edges in each
quarter, so that time and memory hardly grow with size.

1. A free-form PSF grows over scales that differ by √2. In each step the layer makes a cartoon with
   an ℓ⁰ prior on gradients. A small network reads the scene's true gradients from that, the PSF is
   fitted to them by least squares, and a second network cleans it. Guesses grow from a point, a
   spot, four lines and the best one's half turn, and those that explain the spectrum best go on. A
   long PSF is held near that of the coarser scale. The result is a mean over mirror images.
2. A disk and a line are fitted to the zeros in the image's spectrum, by Whittle's likelihood, and a
   Gaussian to the free-form PSF.
3. Streaks of light are fitted as one PSF under small lamps, with and without a gamma. A clipped
   pixel is only a lower bound. If this PSF wins and the free-form one agrees, their mean is taken.
4. A scoring network predicts each candidate's gain, its risk of harm and its share of the blur,
   from how much it rings, how well it explains the spectrum, and whether the image's quarters
   agree. The best safe candidate wins, unless it rings: it must not both explain the spectrum worse
   and leave more edges than no blur or the free-form PSF does.
5. A free-form winner is refitted once to a full restoration.
6. A night shot of little but streaks, which may cross, is fitted whole as points under one PSF, if
   the winner removes under half of the blur.

A dark scene is first seen with its clipped lights painted out. While under half of the blur is
thought to be removed, it tries the image as it is. If all fails it tries linear light, which undoes
a photograph's gamma. Each try takes as long as the first.
"""
